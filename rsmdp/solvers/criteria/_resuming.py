"""Where a solve starts from: a warm start, or a checkpoint."""

import hashlib
import re
from typing import Any

import numpy as np

from rsmdp._core import Floats
from rsmdp._files import FilePath
from rsmdp._labels import state_values
from rsmdp.measures import RiskMeasure
from rsmdp.model import Model
from rsmdp.solvers.algorithms import Checkpoint

# A measure may be any function, so it is known by its values: on these outcomes, at these scales.
_OUTCOMES, _CHANCES = np.arange(12.0) ** 1.5 - 9, 2.0 ** np.arange(12) / (2**12 - 1)
_SCALES = 0.01, 1.0, -1.0, 10.0


def first_values(warm_start: Any, field: str, model: Model, size: int) -> Floats:
    """Return a solution's ``field`` or the values given, with zeros up to ``size``."""
    w = np.zeros(size)
    if warm_start is not None:
        earlier = getattr(warm_start, field, warm_start)
        w[: model.n_states] = state_values("warm_start", earlier, model._names)
    return w


def checkpoint_of(path: FilePath | None, model: Model, *facts: Any) -> Checkpoint:
    """``facts`` are the criterion, the measure, and whatever else the values depend on."""

    def problem() -> str:
        sums = {each: each._checksum() for each in {model, *model._steps}}
        parts = [sums[each] for each in (model, *model._steps)]
        return hashlib.sha256(_identity([*parts, model._kind, model.initial, *facts])).hexdigest()

    return Checkpoint(path, problem)


def _identity(fact: Any) -> bytes:
    if isinstance(fact, list | tuple):
        known = {key: _identity(each) for key, each in {id(each): each for each in fact}.items()}
        return b",".join(known[id(each)] for each in fact)
    if isinstance(fact, RiskMeasure):
        values = [f"{fact.value(scale * _OUTCOMES, _CHANCES):.12g}" for scale in _SCALES]
        return _identity([re.sub(r" at 0x\w+", "", repr(fact)), *values])
    return fact.tobytes() if isinstance(fact, np.ndarray) else repr(fact).encode()
