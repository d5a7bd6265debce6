"""Verify a solution: find any certificate that it lacks, and let the checker decide."""

from functools import partial
from typing import Literal, overload

from rsmdp._core import internals
from rsmdp.certificates._search import propose
from rsmdp.checking import Verdict, check, is_checkable
from rsmdp.model import MeasuresLike, ModelKind, ModelsLike
from rsmdp.solutions import HorizonSolution, Solution, Witness

# Saving spends about half a second on decimals for a bound. `verify` can search on after loading.
_WORK_WHEN_SAVING = 1.5e6


@overload
def verify(
    model: ModelsLike,
    measure: MeasuresLike,
    solution: Solution,
    *,
    exact: bool = False,
    explain: Literal[False] = False,
) -> bool: ...
@overload
def verify(
    model: ModelsLike,
    measure: MeasuresLike,
    solution: Solution,
    *,
    exact: bool = False,
    explain: Literal[True],
) -> Verdict: ...
def verify(
    model: ModelsLike,
    measure: MeasuresLike,
    solution: Solution,
    *,
    exact: bool = False,
    explain: bool = False,
) -> bool | Verdict:
    """Return whether all that a solution claims is proven for this model and measure.

    If so, ``solution.policy`` earns at least ``solution.lower`` from each state, no policy that the
    bounds cover earns more than ``solution.upper``, the start's bounds hold likewise, and the
    values lie within their bounds. No solver is run, and rounding counts against the proof.

    Args:
        solution: A result of any nested criterion, of `evaluate`, or under limits on costs.
        exact: Check in rational arithmetic alone, which is slower. It is for small models.
        explain: Return a `Verdict`, which is true or false too, and names what fails and where.

    Returns:
        True if every claim is proven, and else False; with ``explain``, a `Verdict`.

    Raises:
        ValueError: The solution is about the whole return, the model is on a cluster, or
            ``exact`` is asked of too large a model or of a measure that exists only in floats.

    Examples:
        >>> import dataclasses, rsmdp
        >>> toll = rsmdp.MDP.from_outcomes(0, 0, 0, 0.5, -1, terminated=[False, True])
        >>> solution = rsmdp.solve_total(toll)
        >>> rsmdp.verify(toll, "mean", solution, exact=True)
        True
        >>> verdict = rsmdp.verify(toll, "es:0.75", solution, explain=True)
        >>> verdict.state, verdict.inequality
        (0, 'measure[reward + lower(s′)] ≥ lower(s)')
    """
    verdict = check(model, measure, solution, exact=exact, propose=propose)
    return verdict if explain else verdict.holds


def witnesses_of(solution: Solution) -> dict[str, Witness]:
    """Return the witnesses to store with a solution. A fresh one's are sought now, briefly."""
    proof = internals(solution).proof
    if proof.source is not None:
        model, measure = proof.source
        is_own_proof = isinstance(solution, HorizonSolution)
        if (
            is_checkable(solution)
            and not is_own_proof
            and internals(model).kind != ModelKind.SHARDED
        ):
            check(model, measure, solution, propose=partial(propose, work=_WORK_WHEN_SAVING))
    return proof.witnesses
