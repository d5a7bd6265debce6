"""Where a solve starts from: a warm start, or a checkpoint."""

import hashlib
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Floats, internals
from rsmdp._files import FilePath
from rsmdp._labels import Label, match_states, require_states, state_values
from rsmdp.measures import RiskMeasure
from rsmdp.model import Model, map_distinct, names_of
from rsmdp.solutions import Solution
from rsmdp.solvers.algorithms import Checkpoint

#: An earlier solution, or a value for each state.
WarmStart = Solution | ArrayLike | Mapping[Label, float] | None

# A measure may be any function, so it is known by its values: on these outcomes, at these scales.
_OUTCOMES = np.arange(12.0) ** 1.5 - 9
_PROBABILITIES = 2.0 ** np.arange(12) / (2**12 - 1)
_SCALES = (0.01, 1.0, -1.0, 10.0)


def first_values(warm_start: WarmStart, field: str, model: Model, size: int) -> Floats:
    """Return a solution's ``field`` or the values given, with zeros up to ``size``."""
    w = np.zeros(size)
    if warm_start is None:
        return w

    names = names_of(model)
    earlier = getattr(warm_start, field, warm_start)
    if isinstance(warm_start, Solution) and isinstance(earlier, np.ndarray) and earlier.ndim == 1:
        own_names = internals(warm_start).names()
        states = match_states(own_names, names)
        if states is not None:
            require_states(states, own_names, names, "warm_start: ")
            earlier = earlier[states]
    w[: model.n_states] = state_values("warm_start", earlier, names)
    return w


def checkpoint_of(path: FilePath | None, model: Model, *facts: object) -> Checkpoint:
    """Return the checkpoint of one problem, which refuses a file that holds another's.

    ``facts`` are the criterion, the measure, and whatever else the values depend on.
    """

    def fingerprint() -> str:
        models = [model, *internals(model).steps]
        checksums = map_distinct(lambda each: internals(each).checksum(), models)
        problem = [*checksums, internals(model).kind, model.initial, *facts]
        return hashlib.sha256(_as_bytes(problem)).hexdigest()

    return Checkpoint(path, fingerprint)


def _as_bytes(fact: object) -> bytes:
    """Return bytes that are the same for equal facts, in any process."""
    if isinstance(fact, list | tuple):
        return b",".join(map_distinct(_as_bytes, fact))
    if isinstance(fact, RiskMeasure):
        without_addresses = re.sub(r" at 0x\w+", "", repr(fact))
        values = [f"{fact.value(scale * _OUTCOMES, _PROBABILITIES):.12g}" for scale in _SCALES]
        return _as_bytes([without_addresses, *values])
    if isinstance(fact, np.ndarray):
        return fact.tobytes()
    return repr(fact).encode()
