"""Which problem serves which measure."""

from rsmdp.measures import Entropic, Expectation, ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained.risk._counting import Bracket
from rsmdp.solvers.criteria.constrained.risk._entropic import EntropicProblem
from rsmdp.solvers.criteria.constrained.risk._problem import RiskProblem
from rsmdp.solvers.criteria.constrained.risk._quantile import QuantileProblem
from rsmdp.solvers.criteria.constrained.risk._shortfall import ShortfallProblem

_PROBLEMS: dict[type[RiskMeasure], type[RiskProblem]] = {
    Entropic: EntropicProblem,
    Expectation: EntropicProblem,
    ExpectedShortfall: ShortfallProblem,
    ValueAtRisk: QuantileProblem,
}


def risk_problems(
    bracket: Bracket, measure: RiskMeasure, limits: CostLimits
) -> tuple[RiskProblem, RiskProblem]:
    """Return the problem on the inner model and that on the outer, which may be the same."""
    pose = _PROBLEMS[type(measure)]
    inner = pose(bracket.inner, measure, limits)
    if bracket.outer is bracket.inner:
        return inner, inner
    return inner, pose(bracket.outer, measure, limits)
