"""How large a model from dynamics will be, before it is built."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from rsmdp._core import MAX_OUTCOMES, ModelError
from rsmdp.model.build._dynamics import Dynamics

# A successor, a probability and a reward; the last is not kept where it is the same for a row.
_BYTES_AN_OUTCOME, _BYTES_A_REWARD = 20, 8
_SAMPLED_STATES = 24


def local_memory() -> float:
    """Return the bytes that this machine, or its container, has; infinity if that is not known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def evaluated_in_a_state(dynamics: Dynamics) -> int:
    return dynamics.actions.size * math.prod(dynamics.noise_shape)


def check_fits(dynamics: Dynamics) -> None:
    """Refuse a model that is too large for one process, going by a sample of its states."""
    size, memory = dynamics.states.size, local_memory()
    if size * evaluated_in_a_state(dynamics) <= min(memory / _BYTES_AN_OUTCOME, MAX_OUTCOMES):
        return
    counts = np.zeros(2)
    for state in np.random.default_rng(0).integers(size, size=_SAMPLED_STATES).tolist():
        for chunk in dynamics.chunks(state, state + 1):
            by_row = (
                np.repeat(chunk.paid[0][np.cumsum(chunk.counts) - 1], chunk.counts) == chunk.paid[0]
            ).all()
            counts += len(chunk.successor) * np.array(
                [1, _BYTES_AN_OUTCOME - _BYTES_A_REWARD * by_row]
            )
    outcomes, needed = counts * size / _SAMPLED_STATES
    if needed > memory or outcomes > MAX_OUTCOMES:
        limit = (
            f"this machine has {memory / 1e9:,.1f} GB"
            if needed > memory
            else f"one process holds {MAX_OUTCOMES:,}"
        )
        raise ModelError(
            f"the model would have about {outcomes:.2g} outcomes and take {needed / 1e9:,.1f} GB, "
            f"but {limit}. Spread it over a Dask cluster with MDP.from_dynamics(..., client=client)"
        )
