"""Judge policies from sampled returns: estimation, performance, backtests and allocation.

Returns are rewards. A risk is capital, positive for a loss, and a value is its negative.
"""

from rsmdp.stats._allocation import euler_allocation, incremental_risk, risk_contributions
from rsmdp.stats._backtests import BacktestResult
from rsmdp.stats._bootstrap import Estimate, estimate
from rsmdp.stats._coverage import christoffersen, exception_rate, exceptions, kupiec, traffic_light
from rsmdp.stats._effective_size import FewSamplesWarning
from rsmdp.stats._estimators import expected_shortfall, exponential_weights, value_at_risk
from rsmdp.stats._history import pnl_scenarios
from rsmdp.stats._indices import (
    Prices,
    acceptability_index,
    aumann_serrano,
    foster_hart,
    good_deal_prices,
)
from rsmdp.stats._pit import berkowitz, pit, uniformity
from rsmdp.stats._ratios import gain_loss, raroc, sharpe, sortino
from rsmdp.stats._robustness import robustness_index
from rsmdp.stats._scaling import scale_horizon, scale_level
from rsmdp.stats._scores import diebold_mariano, entropic_score, expectile_score, quantile_score
from rsmdp.stats._streaming import StreamingRisk

__all__ = [
    "BacktestResult",
    "Estimate",
    "FewSamplesWarning",
    "Prices",
    "StreamingRisk",
    "acceptability_index",
    "aumann_serrano",
    "berkowitz",
    "christoffersen",
    "diebold_mariano",
    "entropic_score",
    "estimate",
    "euler_allocation",
    "exception_rate",
    "exceptions",
    "expected_shortfall",
    "expectile_score",
    "exponential_weights",
    "foster_hart",
    "gain_loss",
    "good_deal_prices",
    "incremental_risk",
    "kupiec",
    "pit",
    "pnl_scenarios",
    "quantile_score",
    "raroc",
    "risk_contributions",
    "robustness_index",
    "scale_horizon",
    "scale_level",
    "sharpe",
    "sortino",
    "traffic_light",
    "uniformity",
    "value_at_risk",
]
