"""SciPy's random variables, however they were derived, against closed forms."""

import math
from statistics import NormalDist

import pytest
from scipy import stats

import rsmdp

NEEDED = ("Normal", "Uniform", "Mixture", "truncate", "exp", "log", "abs")
MISSING = [name for name in NEEDED if not hasattr(stats, name)]
if MISSING:
    pytest.skip(f"this SciPy has no {', '.join(MISSING)}", allow_module_level=True)

N, U, Z = stats.Normal(), stats.Uniform(a=0, b=1), NormalDist()
CUT = stats.truncate(N, -1, 1)
LOW = 2 * (Z.pdf(1) - Z.pdf(0)) / (Z.cdf(1) - Z.cdf(-1))  # The mean of the lower half of CUT.
ROOT_E, QUARTILE = math.exp(0.5), Z.inv_cdf(0.75)
# The variable, its mean, its median, and the mean of its lower half.
CASES = {
    "truncated": (CUT, 0, 0, LOW),
    "truncated, then shifted": (1 - 2 * CUT, 1, 1, 1 + 2 * LOW),
    "shifted": (2 * N + 1, 1, 1, 1 - 4 * Z.pdf(0)),
    "exponential": (stats.exp(N), ROOT_E, 1, 2 * ROOT_E * Z.cdf(-1)),
    "logarithm": (stats.log(U), -1, -math.log(2), -1 - math.log(2)),
    "folded": (stats.abs(N), 2 * Z.pdf(0), QUARTILE, 4 * (Z.pdf(0) - Z.pdf(QUARTILE))),
    "mixture": (stats.Mixture([CUT, 2 * U - 1]), 0, 0, (LOW - 0.5) / 2),
    "with a gap": (stats.Mixture([U, U + 2], weights=[0.25, 0.75]), 2, 7 / 3, 4 / 3),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    variable, mean, median, shortfall = CASES[name]
    assert rsmdp.Expectation().value(variable) == pytest.approx(mean, abs=1e-9)
    assert rsmdp.ValueAtRisk(tail=0.5).value(variable) == pytest.approx(median, abs=1e-9)
    assert rsmdp.ExpectedShortfall(tail=0.5).value(variable) == pytest.approx(shortfall, abs=1e-9)
    assert rsmdp.stats.pit([median], variable) == pytest.approx([0.5])


def test_a_mixture_is_ranked_as_a_whole():
    # The worse of two draws: from one part, or one from each, with E[min(U, 2U')] = 5/12.
    expected = (1 / 3 + 2 / 3) / 4 + 5 / 12 / 2
    assert rsmdp.MinVar(stress=1).value(stats.Mixture([U, 2 * U])) == pytest.approx(expected, 1e-7)


def test_a_heavy_component_is_refused():
    with pytest.raises(ValueError, match="lower tail of the distribution is too heavy"):
        rsmdp.Entropic(aversion=1).value(stats.Mixture([N, 2 * stats.log(U)]))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no discrete variables")
def test_a_discrete_variable_keeps_its_atoms():
    assert rsmdp.ExpectedShortfall(tail=0.5).value(stats.Binomial(n=2, p=0.5)) == pytest.approx(0.5)
