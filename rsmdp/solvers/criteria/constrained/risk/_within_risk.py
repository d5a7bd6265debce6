"""The best mean within a limit on the risk of the whole return, or at the least risk.

The question is put to ever finer or longer models, until an answer will do.
"""

from functools import cache, partial

from rsmdp.solvers.criteria.constrained._arguments import RiskRequest, read_resolution
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._outcome import Outcome
from rsmdp.solvers.criteria.constrained.risk._counting import brackets
from rsmdp.solvers.criteria.constrained.risk._question import Answer, Question
from rsmdp.solvers.criteria.constrained.risk._safest import safest_plan
from rsmdp.solvers.criteria.constrained.risk._unbounded import with_infinite_value
from rsmdp.solvers.criteria.constrained.risk.grid import TooLargeError
from rsmdp.solvers.criteria.static import StaticProblem


def within_risk(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits, resolution: int | None
) -> Outcome:
    """Maximise the mean under the ``request``, and the ``limits`` on further costs."""
    if limits and problem.horizon is None and problem.discount < 1:
        raise ValueError(
            "limits on costs go with one on risk only over a horizon or until the end. Pass a "
            "horizon, or leave out the discount"
        )
    resolution = read_resolution(resolution)
    unbounded = with_infinite_value(problem, request, limits)
    return unbounded or _by_refining(problem, request, limits, resolution)


def _by_refining(
    problem: StaticProblem, request: RiskRequest, limits: CostLimits, resolution: int | None
) -> Outcome:
    safest = cache(partial(safest_plan, problem, request.measure, limits))
    answers: list[Answer] = []
    question = None
    try:
        for bracket in brackets(problem, request.measure, limits, resolution):
            question = Question(bracket, request, limits)
            answer = question.answer()
            if answer is not None:
                answers.append(answer)
                bracket.excess = answer.worst_excess
            elif not (answers or bracket.has_cheap_successor or resolution):
                answers += question.answers_at_the_edge(safest)
            if answers and _will_do(min(answers, key=_rank), bracket.has_cheap_successor):
                break
    except TooLargeError:
        if question is None:
            raise
    assert question is not None
    if not (answers or resolution):  # The grids came to their limit of size while they were cheap.
        answers = question.answers_at_the_edge(safest)
    if not answers:
        raise question.undecided()
    return min(answers, key=_rank).outcome


def _rank(answer: Answer) -> tuple[bool, bool, bool, float]:
    """Return what orders the answers, the best first."""
    outcome = answer.outcome
    return not outcome.converged, not outcome.excused, outcome.may_break_limit, answer.worst_excess


def _will_do(answer: Answer, has_cheap_successor: bool) -> bool:
    if answer.outcome.converged:
        return answer.risk_excess <= 1 or not has_cheap_successor
    return answer.outcome.excused and not (has_cheap_successor or answer.is_promising)
