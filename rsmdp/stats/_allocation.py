"""Share the risk of a sum S = X₁ + … + X_d among its parts.

The contribution of a part is the derivative of risk(S + εXᵢ) at ε = 0, which is −E_q[Xᵢ] for the
measure's gradient q. Scenarios with the same total are merged first, so they share q in proportion
to their probabilities, whatever their order. For a positively homogeneous measure the
contributions add up to risk(S). For any other, their means along the ray tS, 0 < t ≤ 1, do
(Aumann and Shapley).
"""

from typing import NamedTuple, overload

import numpy as np
from scipy import integrate

from rsmdp._core import EPS, Floats, Ints, finite_array, internals
from rsmdp.measures import MeasureLike, Numbers, RiskMeasure, as_measure
from rsmdp.stats._input import Returns, paired, scenario_probabilities, unit_of

# Shares of the returns' size.
_RISK_OF_ZERO = 1e-9  # A larger risk of a zero return is no rounding error.
_UNEXPLAINED_RISK = 1e-4  # The most that the contributions may fall short of the risk.
_HOMOGENEITY = 1e-13  # How far scaled values may differ under a homogeneous measure.
_LEAST_MOVE = 1e-8  # A difference quotient moves the total by at least this...
_MOST_MOVE = 1e-5  # ...and by at most this.

# Tolerances of the integral along the ray. Gradients that come from differences are noisy.
_EXACT_TOLERANCE = 1e-11
_NOISY_TOLERANCE = 1e-7
_BREAKPOINTS = 16.0 ** np.arange(-8, 0)


class _Scenarios(NamedTuple):
    parts: Floats  # (scenarios, parts)
    total: Floats
    p: Floats


# A type checker cannot count axes. With a portfolio, it takes ``parts`` for either shape.


@overload
def incremental_risk(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: None = None,
) -> Floats: ...
@overload
def incremental_risk(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: Returns | None,
) -> float | Floats: ...
def incremental_risk(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: Returns | None = None,
) -> float | Floats:
    """Return how much capital each part adds: the risk with it less the risk without it.

    Args:
        parts: Returns, one row per scenario and one column per part. With ``portfolio``, one
            series is accepted too and gives a number.
        measure: Any measure.
        probabilities: One per scenario; equal by default.
        portfolio: The returns to which each part would be added. By default each part is added to
            the sum of the others.

    Returns:
        One number for each column of ``parts``, or a float for one series. They need not add up to
            the risk of the sum; those of `euler_allocation` do.

    Raises:
        ValueError: ``parts`` is not a table of finite numbers, or the probabilities or the
            portfolio do not have one entry for each of its rows.

    Examples:
        The sum needs the capital 3. Without the first part it would need 1, and without the second,
        4.

        >>> import rsmdp
        >>> rsmdp.stats.incremental_risk([[-4, 1], [6, -1]], "es:0.5").tolist()
        [2.0, -1.0]
    """
    measure = as_measure(measure)
    scenarios, single = _read(parts, measure, probabilities, portfolio)
    x, total, p = scenarios
    sign = -1.0 if portfolio is None else 1.0  # Take each part out of the sum, or add it.
    changed = np.array([measure.value(total + sign * part, p) for part in x.T])
    result = sign * (measure.value(total, p) - changed) + 0.0
    return float(result[0]) if single else result


@overload
def risk_contributions(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: None = None,
) -> Floats: ...
@overload
def risk_contributions(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: Returns | None,
) -> float | Floats: ...
def risk_contributions(
    parts: Numbers,
    measure: MeasureLike,
    probabilities: Numbers | None = None,
    *,
    portfolio: Returns | None = None,
) -> float | Floats:
    """Return the marginal risk of each part: the derivative of risk(S + ε·part) at ε = 0.

    S is ``portfolio``, or by default the sum of the parts. The arguments are those of
    `incremental_risk`. Where ties leave no derivative, tied scenarios count alike.

    Returns:
        One number for each column of ``parts``, or a float for one series.

    Raises:
        ValueError: ``parts`` is not a table of finite numbers, or the probabilities or the
            portfolio do not have one entry for each of its rows.

    Examples:
        This trade gains 1 when the portfolio does badly, so a little of it lowers the risk.

        >>> import rsmdp
        >>> rsmdp.stats.risk_contributions([1, -1], "es:0.5", portfolio=[-4, 6])
        -1.0
    """
    measure = as_measure(measure)
    scenarios, single = _read(parts, measure, probabilities, portfolio)
    result = _contributions(measure, _merged(scenarios, measure, summed=portfolio is None))
    return float(result[0]) if single else result


def euler_allocation(
    parts: Numbers, measure: MeasureLike, probabilities: Numbers | None = None
) -> Floats:
    """Return each part's share of the capital; the shares add up to the risk of the sum.

    They are the `risk_contributions` if the measure is positively homogeneous, as value-at-risk
    and the coherent measures are. For others, such as `Entropic`, contributions do not add up,
    and the Aumann–Shapley extension of the rule is used.

    Args:
        parts: Returns, one row per scenario and one column per part.
        measure: Any measure under which a return of zero has no risk.
        probabilities: One per scenario; equal by default.

    Returns:
        One share for each column of ``parts``.

    Raises:
        ValueError: ``parts`` is not a table of finite numbers, the probabilities do not fit it, the
            measure gives a return of zero some risk, or it has no derivative at these returns.

    Examples:
        In the worse of two scenarios the first part loses 4, and the second, a hedge, gains 1.

        >>> import rsmdp
        >>> rsmdp.stats.euler_allocation([[-4, 1], [6, -1]], "es:0.5").tolist()
        [4.0, -1.0]
    """
    measure = as_measure(measure)
    scenarios, _ = _read(parts, measure, probabilities, None)
    merged = _merged(scenarios, measure, summed=True)
    risk = measure.risk(scenarios.total, scenarios.p)
    unit = unit_of(scenarios.parts)
    if measure.coherent or _is_homogeneous(measure, merged.total, merged.p):
        shares = _contributions(measure, merged)
    else:
        shares = _aumann_shapley(measure, merged, unit)

    missing = risk - shares.sum()
    if not abs(missing) <= _UNEXPLAINED_RISK * max(unit, abs(risk)):
        raise ValueError(
            f"the contributions add up to {shares.sum():g} but the risk is {risk:g}: {measure!r} "
            "has no derivative at these returns, so its risk cannot be shared out. "
            "incremental_risk needs no derivative"
        )
    # What rounding and quadrature leave over goes to the parts that vary.
    weights = np.ptp(scenarios.parts / unit, axis=0)
    return shares + missing * (weights / weights.sum()) if weights.any() else shares


def _read(
    parts: Numbers, measure: RiskMeasure, probabilities: Numbers | None, portfolio: Returns | None
) -> tuple[_Scenarios, bool]:
    """Return the possible scenarios, and whether ``parts`` is one series."""
    x = finite_array("parts", parts)
    single = x.ndim == 1 and portfolio is not None
    if x.size == 0 or not (single or x.ndim == 2):
        raise ValueError(
            f"parts has shape {x.shape}, expected one row per scenario and one column per part"
        )
    x = x.reshape(len(x), -1)
    p = scenario_probabilities(probabilities, "the rows of parts", parts, len(x))
    if portfolio is None:
        total = x.sum(axis=1)
    else:
        total = paired("portfolio", portfolio, "the rows of parts", parts, len(x))

    if p.all():
        return _Scenarios(x, total, p), single
    if internals(measure).n_outcomes:
        return _Scenarios(x, total, np.full(len(x), 1 / len(x))), single
    return _Scenarios(x[p > 0], total[p > 0], p[p > 0]), single


def _merged(scenarios: _Scenarios, measure: RiskMeasure, summed: bool) -> _Scenarios:
    """Replace the scenarios of each total by their mean, unless the measure reads positions."""
    if internals(measure).n_outcomes:
        return scenarios
    order = np.argsort(scenarios.total, kind="stable")
    x, total, p = (array[order] for array in scenarios)
    # A portfolio's own parts are unknown, so its largest return stands for their size.
    size = np.abs(x).sum(axis=1) * x.shape[1] if summed else np.full(len(x), 8 * unit_of(total))
    starts = _tie_starts(total, 2 * EPS * size)
    mass = np.add.reduceat(p, starts)
    share = p / np.repeat(mass, np.diff(starts, append=len(p)))
    return _Scenarios(np.add.reduceat(x * share[:, None], starts), total[starts], mass)


def _tie_starts(total: Floats, error: Floats) -> Ints:
    """Return where each run of sorted totals that are equal but for rounding starts."""
    gaps = np.diff(total, prepend=-np.inf)
    distinct = np.flatnonzero(gaps > 0)
    total = total[distinct]
    error = np.maximum.reduceat(error, distinct)
    new = gaps[distinct] > np.maximum(error, np.roll(error, 1))
    starts = np.flatnonzero(new)
    # A long chain of close neighbours is a continuum, not a tie.
    spans = np.maximum.reduceat(total, starts) - total[starts]
    is_chain = spans > 4 * np.maximum.reduceat(error, starts)
    run = np.cumsum(new) - 1
    return distinct[new | is_chain[run]]


def _contributions(measure: RiskMeasure, scenarios: _Scenarios) -> Floats:
    """Return the derivative of the total's risk in the direction of each part."""
    x, total, p = scenarios
    if not internals(measure).custom:
        q = internals(measure).gradient(total, p, np.array([0, len(p)]))
        return 0.0 - q @ x

    # A user's measure has no gradient, and one difference per part is cheaper than per scenario.
    # Where it can, the move stays small enough to keep the totals in their order.
    size = unit_of(total)
    least_gap = np.diff(np.unique(total)).min(initial=size)
    move = min(max(least_gap / 4, _LEAST_MOVE * size), _MOST_MOVE * size)
    result = np.zeros(x.shape[1])
    for i, part in enumerate(x.T):
        step = move / unit_of(part) / 2
        down = measure.value(total - step * part, p)
        up = measure.value(total + step * part, p)
        result[i] = (down - up) / (2 * step)
    return result


def _is_homogeneous(measure: RiskMeasure, total: Floats, p: Floats) -> bool:
    scales = np.array([1.0, 2.0**-1, 2.0**-10])
    values = [measure.value(scale * total, p) / scale for scale in scales]
    return bool(np.ptp(values) <= _HOMOGENEITY * unit_of(total))


def _aumann_shapley(measure: RiskMeasure, scenarios: _Scenarios, unit: float) -> Floats:
    """Integrate the contributions to t·S over t, in pieces that resolve a steep start."""
    at_zero = measure.risk(np.zeros(len(scenarios.p)), scenarios.p)
    if abs(at_zero) > _RISK_OF_ZERO * unit:
        raise ValueError(
            f"{measure!r} gives a return of zero the risk {at_zero:g}, which belongs to no part; "
            "use risk_contributions"
        )

    def at(t: float) -> Floats:
        return _contributions(measure, scenarios._replace(total=t * scenarios.total)) / unit

    is_noisy = internals(measure).custom or internals(measure).accuracy > 0
    tol = _NOISY_TOLERANCE if is_noisy else _EXACT_TOLERANCE
    integral, _ = integrate.quad_vec(
        at, 0, 1, epsabs=tol, epsrel=tol, points=_BREAKPOINTS, quadrature="gk15", limit=60
    )
    return unit * integral
