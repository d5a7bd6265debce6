"""Check every claim of a solution, against witnesses from any source."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain

from rsmdp._core import ModelError, internals
from rsmdp.checking._claims import Statewise, goals_by_state, in_order_of
from rsmdp.checking._exact import has_exact_form
from rsmdp.checking._goals import Goal
from rsmdp.checking._limits import goals_within_limits
from rsmdp.checking._verdict import Objection, Verdict
from rsmdp.measures import solvable_measure
from rsmdp.model import (
    Measures,
    MeasuresLike,
    Model,
    ModelKind,
    ModelsLike,
    as_model,
    measure_at,
    names_of,
    read_measures,
    read_models,
)
from rsmdp.solutions import ConstrainedSolution, HorizonSolution, Proof, Solution, Witness

#: With ``exact``, the most outcomes; with a horizon, times its steps. They take about a minute.
MOST_EXACT_OUTCOMES = 500_000

#: Suggests witnesses for a goal, the cheapest first. Nothing that it says is believed.
Proposer = Callable[[Goal], Iterable[Witness]]


def check(
    model: ModelsLike,
    measure: MeasuresLike,
    solution: Solution,
    *,
    exact: bool = False,
    propose: Proposer | None = None,
) -> Verdict:
    """Check a solution against the certificates that it holds, and those of ``propose``.

    The arguments are those of `rsmdp.verify`. A proposed witness that is accepted stays with the
    solution.
    """
    _refuse_whole_returns(solution)
    mdp: Model
    if isinstance(solution, HorizonSolution):
        mdp = read_models(model, solution.horizon)
        measures = read_measures(measure, solution.horizon)
    else:
        mdp, measures = _read_one(model, measure)
    if internals(mdp).kind == ModelKind.SHARDED:
        raise ValueError(
            "verify needs the whole model in one process, but it is spread over a cluster. Build "
            "the same model in one process, and verify the solution against that"
        )
    if exact:
        _refuse_inexact(mdp, measures, solution)

    try:
        solution = in_order_of(mdp, solution)
        proof = internals(solution).proof
        found = {
            goal.name: _accepted(goal, proof, exact, propose)
            for goal in _goals(mdp, measures, solution)
        }
    except Objection as objection:
        return objection.verdict(names_of(mdp))
    except ModelError as error:
        return Objection("the solution", f"is not one of this model ({error})").verdict(
            names_of(mdp)
        )
    proof.witnesses = {name: each for name, each in found.items() if each is not None}
    return Verdict(holds=True, reason="Every claim is proven.")


def _read_one(model: ModelsLike, measure: MeasuresLike) -> tuple[Model, Measures]:
    if isinstance(model, Sequence) or isinstance(measure, list | tuple):
        raise ModelError("a list of models or of measures goes only with a finite horizon")
    assert not isinstance(measure, Sequence) or isinstance(measure, str)
    return as_model(model), solvable_measure(measure)


def is_checkable(solution: Solution) -> bool:
    """Whether its claims follow from a Bellman equation, unlike those about the whole return."""
    if not isinstance(solution, ConstrainedSolution):
        return isinstance(solution, Statewise)
    parts = [part for _, part in internals(solution).as_policy().parts]
    has_memory = any(part.memory is not None for part in parts)
    changes_for_ever = solution.horizon is None and any(len(part.rules) > 1 for part in parts)
    is_about_risk = solution.risk_measure is not None or not solution.measure.startswith("Expect")
    return not (has_memory or changes_for_ever or is_about_risk)


def _refuse_whole_returns(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ValueError(f"expected the result of a solver, not {type(solution).__name__}")
    if not is_checkable(solution):
        raise ValueError(
            "verify takes a result of solve_constrained under limits on costs, or of "
            "solve_average, solve_discounted, solve_horizon or solve_total, not "
            f"{type(solution).__name__} about the whole return; check that one with evaluate"
        )


def _refuse_inexact(model: Model, measures: Measures, solution: Solution) -> None:
    for measure in measures if isinstance(measures, tuple) else (measures,):
        if not has_exact_form(measure):
            raise ValueError(
                f"{measure!r} is computed only in floats, so it cannot be checked exactly. "
                "exact=True takes Expectation, Entropic, ExpectedShortfall, ValueAtRisk, "
                "WorstCase, EVaR, Expectile, Spectral with weights, and their combinations"
            )
    size = model.n_outcomes * (getattr(solution, "horizon", None) or 1)
    if size > MOST_EXACT_OUTCOMES:
        raise ValueError(
            f"exact=True would measure {size:,} outcomes, and its limit is "
            f"{MOST_EXACT_OUTCOMES:,}. Without it, verify still allows for rounding, and takes any "
            "size"
        )


def _goals(model: Model, measures: Measures, solution: Solution) -> Iterable[Goal]:
    if isinstance(solution, ConstrainedSolution):
        return goals_within_limits(model, measure_at(measures, 0), solution)
    assert isinstance(solution, Statewise)
    return goals_by_state(model, measures, solution)


def _accepted(goal: Goal, proof: Proof, exact: bool, propose: Proposer | None) -> Witness | None:
    """Return the first witness that proves the goal; None if that is the solution's own."""
    kept = proof.witnesses.get(goal.name)
    candidates: Iterable[Witness] = [each for each in (kept, goal.own) if each is not None]
    if kept is not None and proof.is_final:
        candidates = [kept]
    elif propose is not None:
        candidates = chain(candidates, propose(goal))

    objections = []
    for witness in candidates:
        try:
            goal.check(witness, exact)
        except Objection as objection:
            objections.append((objection.weight, witness.rank is not None, objection))
        else:
            return None if witness is goal.own else witness
    if not objections:
        raise Objection(goal.subject or goal.name, "has no certificate for its bound")
    raise max(objections, key=lambda each: each[:2])[2]  # Without ranks, true claims fail too.
