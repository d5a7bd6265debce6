"""The state that every algorithm takes and returns: the best bounds so far on an `Equation`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._equation import Equation, Iterate


@dataclass(eq=False)
class Enclosure(Iterate):
    """For each block, the iterate whose bounds were closest. Algorithms never change one.

    Attributes:
        latest: The iterate from which to go on.
        narrowest: The least width that each block's bounds have had.
        wanted: The width that they should have.
        noise: The width that rounding explains.
        at_rounding: The blocks that float64 cannot narrow any further.
        done: The blocks that need no more work.
        work: The work so far, in sweeps over all actions.
        method: The algorithm that ran last.
    """

    latest: Iterate
    narrowest: Floats
    wanted: Floats
    noise: Floats
    at_rounding: Bools
    done: Bools
    work: float = 0.0
    method: str = "rvi"

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def narrow(self) -> Bools:
        """The blocks that have the width wanted."""
        return self.width <= self.wanted

    @property
    def allowance(self) -> float:
        """The rounding error that the next sweep may have without holding up any block."""
        needed = np.maximum(self.wanted, self.width / tuning.BEST_CONTRACTION)[~self.done]
        return float(needed.min(initial=np.inf)) * tuning.ROUNDING_SHARE


def begin(equation: Equation, w: Floats) -> Enclosure:
    """Make the first sweep."""
    scale = equation.operator.table.largest_reward
    first = equation.sweep(w, tuning.WARM_ALLOWANCE * scale if w.any() else np.inf)
    width, wanted = first.high - first.low, equation.target(first)
    rest = width, wanted, np.zeros(len(width)), np.zeros(len(width), bool), width <= wanted
    return Enclosure(*_parts(first), first, *rest)


def is_over(equation: Equation, state: Enclosure) -> bool:
    """Whether every block is done, or no sweep is left."""
    return bool(state.done.all()) or equation.monitor.left < 1


def move_to(equation: Equation, state: Enclosure, w: Floats, work: float = 0.0) -> Enclosure:
    """Sweep at ``w``, which it took ``work`` to find."""
    return accept(equation, state, equation.sweep(w, state.allowance), 1 + work)


def accept(equation: Equation, state: Enclosure, new: Iterate, work: float = 0.0) -> Enclosure:
    """Go on from ``new``, and keep it for the blocks where it is hardly worse than the best."""
    width, best = new.high - new.low, new
    if not (keep := width <= state.narrowest * (1 + tuning.SETBACK * ~state.done)).all():
        states = equation.blocks.each(keep)
        masks = states, states, states, states, keep, keep
        best = Iterate(*map(np.where, masks, _parts(new), _parts(state))) if keep.any() else state
    wanted = equation.target(best)
    given_up = state.done & (state.width > state.wanted)
    done = given_up | (best.high - best.low <= wanted)
    rest = np.minimum(width, state.narrowest), wanted, state.noise, state.at_rounding, done
    return Enclosure(*_parts(best), new, *rest, state.work + work, state.method)


def notice_rounding(equation: Equation, state: Enclosure, before: Floats) -> Enclosure:
    """Give up on blocks that rounding explains, and that are not much narrower than ``before``."""
    if state.done.all():
        return state
    latest, width = state.latest, state.width
    # Values that grow without narrowing the bounds must not raise the rounding level.
    fresh = (width < tuning.NARROWED * before) | (state.noise == 0)
    noise = np.where(fresh, equation.noise(latest.w, latest.error), state.noise)
    stuck = (width > before / 2) & (width <= noise) & bool(np.ndim(latest.error))
    return replace(
        state, noise=noise, at_rounding=state.at_rounding | stuck, done=state.done | stuck
    )


def _parts(iterate: Iterate) -> tuple[Floats, Floats, Any, Ints, Floats, Floats]:
    return iterate.w, iterate.residual, iterate.error, iterate.rows, iterate.low, iterate.high
