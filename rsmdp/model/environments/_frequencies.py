"""A test of observed counts against probabilities, which all but never raises a false alarm.

The statistic is a Bayes factor: the likelihood of the counts under a Dirichlet prior centred on
the probabilities, over that under the probabilities themselves. If they are right its mean is 1,
however the sampling was steered or stopped, so it exceeds K with probability at most 1/K.
"""

import numpy as np

from rsmdp._core import Floats, Ints

_ODDS = 1e9  # Against each way of raising a false alarm.
_CONCENTRATIONS = (0.5, 10, 200)  # Priors that expect a gross, a clear and a slight difference.


def implausible_group(group: Ints, counts: Ints, probabilities: Floats) -> int | None:
    """Return the group that fits worst, if it or all together are implausible.

    There is an entry for each outcome that was seen; a group is the outcomes of one distribution.
    """
    from scipy.special import gammaln  # Slow to import, and most models never need it.

    labels, group = np.unique(group, return_inverse=True)
    totals = np.bincount(group, counts)
    for concentration in _CONCENTRATIONS:
        prior = concentration * probabilities
        terms = gammaln(prior + counts) - gammaln(prior) - counts * np.log(probabilities)
        log_factors = (
            np.bincount(group, terms) - gammaln(concentration + totals) + gammaln(concentration)
        )
        together = log_factors.sum()
        worst_alone = log_factors.max() - np.log(len(labels))  # Bonferroni's correction.
        if max(together, worst_alone) > np.log(_ODDS):
            return int(labels[log_factors.argmax()])
    return None
