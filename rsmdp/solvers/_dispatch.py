"""Solve or evaluate under the criterion that a few flags name, as the command line does."""

from collections.abc import Mapping
from typing import Literal, TypedDict, Unpack, cast, overload

from numpy.typing import ArrayLike

from rsmdp._core import check_tol, internals
from rsmdp._files import FilePath
from rsmdp._labels import Label
from rsmdp.measures import MeasureLike, as_measure
from rsmdp.model import MDP, MeasuresLike, ModelLike, ModelsLike
from rsmdp.policies import Policy, PolicyLike
from rsmdp.solutions import (
    AverageSolution,
    DiscountedSolution,
    HorizonSolution,
    StaticSolution,
    TotalSolution,
)
from rsmdp.solvers.criteria import (
    AnySolution,
    Criterion,
    Option,
    OwnSolution,
    WarmStart,
    criterion_for,
    evaluate_mixture,
    expectations,
    listed_steps,
    plain_model,
)
from rsmdp.solvers.operators import aversion_of


class _Options(TypedDict, total=False):
    """The solvers' other arguments, so that a type checker can tell the criterion by its flags."""

    tol: float
    checkpoint: FilePath | None
    strict: bool
    progress: bool | None
    method: str
    max_iterations: int | None
    warm_start: WarmStart
    terminal_reward: ArrayLike | Mapping[Label, float] | None


# All overloads take the same types: were they to differ, an untyped argument would give Any.
@overload
def solve(
    model: ModelsLike, measure: MeasuresLike = None, *, static: Literal[True], **options: Option
) -> StaticSolution: ...
@overload
def solve(
    model: ModelsLike, measure: MeasuresLike = None, *, total: Literal[True], **options: Option
) -> TotalSolution: ...
@overload
def solve(
    model: ModelsLike,
    measure: MeasuresLike = None,
    *,
    horizon: int,
    discount: float = ...,
    **options: Unpack[_Options],
) -> HorizonSolution: ...
@overload
def solve(
    model: ModelsLike, measure: MeasuresLike = None, *, discount: float, **options: Unpack[_Options]
) -> DiscountedSolution: ...
@overload
def solve(
    model: ModelsLike, measure: MeasuresLike = None, **options: Unpack[_Options]
) -> AverageSolution: ...
@overload
def solve(model: ModelsLike, measure: MeasuresLike = None, **options: Option) -> AnySolution: ...
def solve(
    model: ModelsLike,
    measure: MeasuresLike = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    **options: Option,
) -> AnySolution:
    """Solve under the criterion that the arguments name; with none, the long-run average.

    Args:
        model: An `MDP` or a Gymnasium environment.
        measure: The risk measure, or text such as ``"es:0.1"``. By default, the expectation.
        discount: Alone, this selects `solve_discounted`.
        horizon: Selects `solve_horizon`, with or without a discount.
        total: Selects `solve_total`.
        static: Selects `solve_static`.
        **options: Passed on to the solver.

    Returns:
        The solution of the selected solver, with its ``policy``, its ``start_value``, and the
            bounds ``lower`` and ``upper``.

    Raises:
        ModelError: The model is not valid, or is of a kind that the criterion does not take.
        ValueError: The arguments do not name one criterion, or the measure or an option does not go
            with it.
        ConvergenceError: The bounds did not close. ``strict=False`` returns them as they are.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3 on the toss of a coin. The mean prefers
        the toss, and an averse measure the sure reward.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> neutral = rsmdp.solve(bet, discount=0.9)
        >>> neutral.action(0), round(neutral.start_value, 6)
        (1, 15.0)
        >>> averse = rsmdp.solve(bet, "es:0.5", discount=0.9)
        >>> averse.action(0), round(averse.start_value, 6)
        (0, 10.0)
    """
    criterion = criterion_for(discount, listed_steps(horizon, model, measure), total, static)
    criterion.check_options(options)
    # A criterion that takes no lists refuses them as it reads them.
    return criterion.solve(cast(ModelLike, model), cast(MeasureLike, measure), **options)


@overload
def evaluate(
    model: ModelsLike,
    policy: PolicyLike,
    measure: MeasuresLike = None,
    *,
    static: Literal[True],
    **options: Option,
) -> StaticSolution: ...
@overload
def evaluate(
    model: ModelsLike,
    policy: PolicyLike,
    measure: MeasuresLike = None,
    *,
    total: Literal[True],
    **options: Option,
) -> TotalSolution: ...
@overload
def evaluate(
    model: ModelsLike,
    policy: PolicyLike,
    measure: MeasuresLike = None,
    *,
    horizon: int,
    discount: float = ...,
    **options: Unpack[_Options],
) -> HorizonSolution: ...
@overload
def evaluate(
    model: ModelsLike,
    policy: PolicyLike,
    measure: MeasuresLike = None,
    *,
    discount: float,
    **options: Unpack[_Options],
) -> DiscountedSolution: ...
@overload
def evaluate(
    model: ModelsLike, policy: PolicyLike, measure: MeasuresLike = None, **options: Unpack[_Options]
) -> AverageSolution: ...
@overload
def evaluate(
    model: ModelsLike, policy: PolicyLike, measure: MeasuresLike = None, **options: Option
) -> AnySolution: ...
def evaluate(
    model: ModelsLike,
    policy: PolicyLike,
    measure: MeasuresLike = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    **options: Option,
) -> AnySolution:
    """Return the value of a given policy, as a solution whose bounds enclose that value.

    The other arguments are those of `solve`. A random choice of action counts as risk.

    Args:
        policy: Actions, probabilities, a mapping, a function, an agent or a solution. One that
            changes with time needs a ``horizon`` or ``static``, and one that depends on the reward
            so far needs ``static``. With ``static`` any measure will do. A `MixedPolicy` has a
            value from the start alone, and gives a `ConstrainedSolution`.

    Returns:
        A solution of the class that `solve` gives for these arguments, with this policy's values.

    Raises:
        ModelError: The policy does not fit the model, takes an unavailable action, or looks at the
            time or the reward so far where the criterion does not allow that.
        ValueError: The arguments do not name one criterion, or the measure or an option does not go
            with it.
        ConvergenceError: The bounds did not close. ``strict=False`` returns them as they are.

    Examples:
        Action 1 pays 0 or 3 on the toss of a coin. Nested over two steps, the worse half is 0 each
        time. Measured once, the worse half of the whole return averages 1.5.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> round(rsmdp.evaluate(bet, [1], "es:0.5", horizon=2).start_value, 6)
        0.0
        >>> round(rsmdp.evaluate(bet, [1], "es:0.5", horizon=2, static=True).start_value, 6)
        1.5
    """
    criterion = criterion_for(discount, listed_steps(horizon, model, measure), total, static)
    criterion.check_options(options)
    mdp = criterion.read_model(cast(ModelLike, model))
    criterion = criterion.on(mdp)
    read = criterion.read_policy(policy, mdp, model)
    return evaluate_read(mdp, read, cast(MeasureLike, measure), criterion, **options)


def evaluate_read(
    mdp: MDP, policy: Policy, measure: MeasureLike, criterion: Criterion, **options: Option
) -> OwnSolution:
    """Evaluate a policy that has been read. A mixture, and a plan that rounds, have one value."""
    rounds_rewards = policy.memory is not None and policy.memory.step is not None
    aversion = aversion_of(as_measure(measure)) if rounds_rewards else None
    is_entropic_return = aversion is not None and criterion.family == "static"
    if policy.mixture or aversion == 0 or is_entropic_return:
        return evaluate_mixture(plain_model(mdp), policy, measure, criterion, **options)
    solution = criterion.evaluate(mdp, policy, measure, **options)
    internals(solution).proof.source = mdp, measure
    return solution


def expected_costs(
    model: ModelLike,
    policy: PolicyLike,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    tol: float = 1e-8,
) -> dict[str, float]:
    """Return a policy's expectation, from the start, of each of the model's further costs.

    The arguments are those of `evaluate`.

    Returns:
        The expectation of each further cost by name, added up as the criterion adds up rewards.

    Raises:
        ModelError: The policy does not fit the model, or the model is timed, has ambiguity or is on
            a cluster.
        ValueError: The arguments do not name one criterion.

    Examples:
        The policy draws each of two actions half of the time, for ten steps.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [1, 3], costs={"fuel": [2, 5]})
        >>> round(rsmdp.expected_costs(mdp, [[0.5, 0.5]], horizon=10)["fuel"], 6)
        35.0
    """
    mdp = plain_model(model)
    criterion = criterion_for(discount, horizon, total)
    found = expectations(mdp, criterion.read_policy(policy, mdp, model), criterion, check_tol(tol))
    return {name: each.value for name, each in found.items() if name is not None}
