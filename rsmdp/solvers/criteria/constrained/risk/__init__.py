"""Limits on the risk of the whole return R, each as a limit on the expectation of a *loss*.

    value-at-risk ≥ c   ⇔   P(R < c) ≤ tail
    entropic ≥ c        ⇔   E[(exp(−a (R − c)) − 1) / a] ≤ 0
    shortfall ≥ c       ⇔   E[(η − R)⁺ / tail − η] ≤ −c   for some threshold η

Here c is the *level*: the least value of the measure, and so minus the limit on its risk. A loss is
a function of the return. On a model with the reward so far in its state, its expectation is one
more cost, so column generation applies.
"""

from rsmdp.solvers.criteria.constrained.risk._frontier import risk_frontier
from rsmdp.solvers.criteria.constrained.risk._within_risk import within_risk
