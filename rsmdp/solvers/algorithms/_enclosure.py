"""The state that every algorithm takes and returns: the best bounds so far on an `Equation`."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Bools, Floats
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
    is_warm = w.any()
    scale = equation.operator.table.largest_reward
    first = equation.sweep(w, tuning.WARM_ALLOWANCE * scale if is_warm else np.inf)

    width = first.high - first.low
    wanted = equation.target(first)
    return Enclosure(
        w=first.w,
        residual=first.residual,
        error=first.error,
        rows=first.rows,
        low=first.low,
        high=first.high,
        latest=first,
        narrowest=width,
        wanted=wanted,
        noise=np.zeros(len(width)),
        at_rounding=np.zeros(len(width), bool),
        done=width <= wanted,
    )


def is_over(equation: Equation, state: Enclosure) -> bool:
    """Whether every block is done, or no sweep is left."""
    return bool(state.done.all()) or equation.monitor.left < 1


def move_to(equation: Equation, state: Enclosure, w: Floats, work: float = 0.0) -> Enclosure:
    """Sweep at ``w``, which it took ``work`` to find."""
    equation.monitor.work += work * equation.sweep_work
    return accept(equation, state, equation.sweep(w, state.allowance), 1 + work)


def accept(equation: Equation, state: Enclosure, new: Iterate, work: float = 0.0) -> Enclosure:
    """Go on from ``new``, and keep it for the blocks where it is hardly worse than the best."""
    width = new.high - new.low
    setback = tuning.SETBACK * ~state.done
    best = _mix(equation, width <= state.narrowest * (1 + setback), new, state)

    wanted = equation.target(best)
    given_up = state.done & (state.width > state.wanted)
    return Enclosure(
        w=best.w,
        residual=best.residual,
        error=best.error,
        rows=best.rows,
        low=best.low,
        high=best.high,
        latest=new,
        narrowest=np.minimum(width, state.narrowest),
        wanted=wanted,
        noise=state.noise,
        at_rounding=state.at_rounding,
        done=given_up | (best.high - best.low <= wanted),
        work=state.work + work,
        method=state.method,
    )


def from_the_best(state: Enclosure) -> Enclosure:
    """Go on from the best iterate, in place of the latest."""
    best = Iterate(state.w, state.residual, state.error, state.rows, state.low, state.high)
    return replace(state, latest=best)


def _mix(equation: Equation, takes_new: Bools, new: Iterate, old: Iterate) -> Iterate:
    """Return ``new`` on the marked blocks, and ``old`` on the others."""
    if takes_new.all():
        return new
    if not takes_new.any():
        return old
    by_state = equation.blocks.each(takes_new)
    return Iterate(
        w=np.where(by_state, new.w, old.w),
        residual=np.where(by_state, new.residual, old.residual),
        error=np.where(by_state, new.error, old.error),
        rows=np.where(by_state, new.rows, old.rows),
        low=np.where(takes_new, new.low, old.low),
        high=np.where(takes_new, new.high, old.high),
    )


def notice_rounding(equation: Equation, state: Enclosure, before: Floats) -> Enclosure:
    """Give up on blocks that rounding explains, and that are not much narrower than ``before``."""
    if state.done.all():
        return state
    latest = state.latest
    width = state.width

    # Values that grow without narrowing the bounds must not raise the rounding level.
    fresh = (width < tuning.NARROWED * before) | (state.noise == 0)
    noise = np.where(fresh, equation.noise(latest.w, latest.error), state.noise)

    has_own_errors = bool(np.ndim(latest.error))  # A rough sweep's one bound proves nothing here.
    stuck = (width > before / 2) & (width <= noise) & has_own_errors
    return replace(
        state, noise=noise, at_rounding=state.at_rounding | stuck, done=state.done | stuck
    )
