"""Every function takes lists and pandas objects, changes nothing, and names what is wrong."""

import numpy as np
import pandas as pd
import pytest

from rsmdp import stats
from rsmdp.measures import ExpectedShortfall

ES = ExpectedShortfall(tail=0.5)
X = np.random.default_rng(0).normal(0.5, 1, 40)
P = np.arange(1, 41) / 820

# Each takes the returns and a second series that must be as long.
CALLS = {
    "estimate": lambda x, p: stats.estimate(x, weights=p, resamples=5).lower,
    "value_at_risk": lambda x, p: stats.value_at_risk(x, tail=0.5, weights=p),
    "expected_shortfall": lambda x, p: stats.expected_shortfall(x, tail=0.5, weights=p),
    "sharpe": stats.sharpe,
    "sortino": stats.sortino,
    "gain_loss": stats.gain_loss,
    "raroc": lambda x, p: stats.raroc(x, ES, p),
    "acceptability_index": lambda x, p: stats.acceptability_index(x, "es", p),
    "aumann_serrano": stats.aumann_serrano,
    "foster_hart": stats.foster_hart,
    "good_deal_prices": lambda x, p: stats.good_deal_prices(x, ES, p),
    "exception_rate": stats.exception_rate,
    "quantile_score": lambda x, p: stats.quantile_score(x, risk=p, tail=0.1),
    "expectile_score": lambda x, p: stats.expectile_score(x, risk=p, level=0.1),
    "entropic_score": lambda x, p: stats.entropic_score(x, value=p, aversion=0.1),
    "diebold_mariano": stats.diebold_mariano,
    "pit": lambda x, p: stats.pit(X, x, p),
    "incremental_risk": lambda x, p: stats.incremental_risk(x, ES, portfolio=p),
    "risk_contributions": lambda x, p: stats.risk_contributions(x, ES, portfolio=p),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
def test_lists_and_pandas_objects(call):
    x, p = X.copy(), P.copy()
    expected = call(x, p)
    np.testing.assert_array_equal([x, p], [X, P])
    dates = pd.date_range("2020-01-01", periods=40)
    np.testing.assert_array_equal(call(X.tolist(), tuple(P)), expected)
    np.testing.assert_array_equal(call(pd.Series(X, dates), pd.Series(P)), expected)
    np.testing.assert_array_equal(call(pd.Series(X, dtype="Float64"), pd.DataFrame(P)), expected)


@every_call
@pytest.mark.parametrize(
    ("x", "p", "message"),
    [
        (np.where(np.arange(40) == 3, np.nan, X), P, r"\[3\] is NaN"),
        (X, np.where(np.arange(40) == 3, np.inf, P), r"\[3\] is inf"),
        (pd.Series([None, *X[1:]], dtype="Float64"), P, "NaN|real numbers"),
        (X, [0.5, 0.5], "length 2, expected 40"),
        ([], [], r"empty|shape \(0,\)"),
        (["a"] * 40, P, "found text"),
        (pd.Series(X), pd.Series(P)[::-1], "different order"),
    ],
    ids=["nan", "inf", "missing", "lengths", "empty", "text", "labels"],
)
def test_bad_series(call, x, p, message):
    with pytest.raises(ValueError, match=message):
        call(x, p)
