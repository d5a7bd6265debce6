"""A search for counterexamples to the axioms of a risk measure.

Besides random rewards over several scales, it tries pairs of bets on two disjoint events of every
size, which is where quantiles fail to reward diversification. Finding nothing proves nothing.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, check_count, internals
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._parse import MeasureLike, as_measure

_AXIOMS = ("monotone", "cash_additive", "convex", "positively_homogeneous", "subadditive")

# An axiom fails only by more than this share of the rewards and risks; less may be rounding.
_SLACK = 1e-8
# Random rewards are multiplied by ten to one of these powers.
_SCALE_POWERS = (0, 0, -4, -2, -1, 1, 2, 4)
# Random probabilities are exponential draws to one of these powers: equal, mixed or very uneven.
_UNEVENNESS = (0, 1, 4)


@dataclass(frozen=True, eq=False)
class Counterexample:
    """Rewards X and Y, on the same outcomes, that break an axiom.

    Attributes:
        axiom: The axiom's name.
        x: The outcomes of X.
        y: Those of Y. It is at least X for monotonicity, X + c for cash-additivity and cX for
            homogeneity.
        probabilities: The probability of each outcome.
        explanation: The figures that disagree.
    """

    axiom: str
    x: Floats
    y: Floats
    probabilities: Floats
    explanation: str

    def __str__(self) -> str:
        return (
            f"{self.explanation}, for X = {_listed(self.x)}, Y = {_listed(self.y)} "
            f"with probabilities {_listed(self.probabilities)}"
        )


@dataclass(frozen=True, eq=False)
class AxiomReport:
    """What `check_axioms` found; it prints as one line per axiom.

    Attributes:
        measure: The measure tested.
        holds: For each axiom, whether it survived: monotone, cash_additive, convex,
            positively_homogeneous and subadditive.
        counterexamples: One for each axiom that did not.
    """

    measure: RiskMeasure
    holds: Mapping[str, bool]
    counterexamples: Mapping[str, Counterexample]

    @property
    def coherent(self) -> bool:
        """Whether every axiom survived."""
        return not self.counterexamples

    @property
    def contradicted(self) -> tuple[str, ...]:
        """The axioms that failed although the measure declares them."""
        if self.measure.coherent:
            return tuple(self.counterexamples)
        return tuple(axiom for axiom in self.counterexamples if getattr(self.measure, axiom, False))

    def __repr__(self) -> str:
        lines = [f"Axioms of {self.measure!r}"]
        for axiom in _AXIOMS:
            verdict = "no counterexample found"
            if axiom in self.counterexamples:
                declared = " although declared" if axiom in self.contradicted else ""
                verdict = f"fails{declared}: {self.counterexamples[axiom]}"
            lines.append(f"  {axiom:<24}{verdict}")
        return "\n".join(lines)


def check_axioms(
    measure: MeasureLike, *, trials: int = 300, seed: int = 0, n_outcomes: int | None = None
) -> AxiomReport:
    """Test a measure on many small rewards, and return a counterexample to each axiom that fails.

    Args:
        measure: Any measure. Rewards that it refuses with ``ValueError`` are skipped.
        trials: How many random pairs of rewards to try, besides the fixed ones.
        seed: Seed of the random ones.
        n_outcomes: For a measure that takes only one number of outcomes, that number.

    Returns:
        Which axioms survived, and a counterexample to each of the others. Surviving is evidence,
            not proof.

    Raises:
        ValueError: The measure is unknown or refuses every reward tried, or a count is not a
            positive whole number.

    Examples:
        Under value-at-risk, diversifying can hurt.

        >>> import rsmdp
        >>> report = rsmdp.check_axioms("var:0.1", trials=5)
        >>> report.holds["monotone"], report.holds["convex"]
        (True, False)
    """
    measure = as_measure(measure)
    trials = check_count("trials", trials, 1)
    if n_outcomes is None:
        n_outcomes = internals(measure).n_outcomes
    else:
        n_outcomes = check_count("n_outcomes", n_outcomes, 1)
    rng = np.random.default_rng(check_count("seed", seed) if np.isscalar(seed) else seed)

    found: dict[str, Counterexample] = {}
    refusal = None
    tested = False
    for pair in _pairs(rng, trials, n_outcomes):
        try:
            for example in _violations(measure, pair, rng):
                found.setdefault(example.axiom, example)
            tested = True
        except ValueError as error:
            refusal = error
    if not tested:
        raise ValueError(f"{measure!r} refused every reward tried: {refusal}") from refusal
    return AxiomReport(measure, {axiom: axiom not in found for axiom in _AXIOMS}, found)


class _Pair(NamedTuple):
    """Two rewards on the same outcomes."""

    x: Floats
    y: Floats
    probabilities: Floats


class _Side(NamedTuple):
    """One side of an axiom's equation or inequality."""

    formula: str
    value: float


class _Test(NamedTuple):
    """An axiom for one X and Y. It fails if ``left > right``, or for an equation if they differ."""

    axiom: str
    y: Floats
    left: _Side
    right: _Side
    is_equation: bool = False


def _pairs(rng: np.random.Generator, trials: int, n_outcomes: int | None) -> Iterator[_Pair]:
    """Yield the rewards to try, the simplest first."""
    if n_outcomes in (None, 3):
        yield from _disjoint_bets()
    for trial in range(trials):
        most_outcomes = 3 + 10 * trial // trials
        count = n_outcomes or int(rng.integers(2, most_outcomes + 1))
        # Every other pair is of whole numbers, which tie.
        rewards = rng.integers(-9, 10, (2, count)) if trial % 2 else rng.normal(0, 5, (2, count))
        if trial % 3 == 0:  # Positive rewards, for utilities such as the logarithm.
            rewards = np.abs(rewards) + 1
        weights = rng.exponential(size=count) ** rng.choice(_UNEVENNESS)
        scale = 10.0 ** rng.choice(_SCALE_POWERS)
        yield _Pair(scale * rewards[0], scale * rewards[1], weights / weights.sum())


def _disjoint_bets() -> Iterator[_Pair]:
    """Yield equal bets on two disjoint events, whose probability falls from 0.4 to 4e-10."""
    chances = [0.4, 0.3]
    for power in range(1, 10):
        chances += [digits * 10.0**-power for digits in (2.5, 1.5, 1, 0.6, 0.4)]
    for chance in chances:
        p = np.array([chance, chance, 1 - 2 * chance])
        for stake in (-100.0, 100.0):
            yield _Pair(np.array([stake, 0, 0]), np.array([0, stake, 0]), p)


def _violations(
    measure: RiskMeasure, pair: _Pair, rng: np.random.Generator
) -> Iterator[Counterexample]:
    """Yield a counterexample for each axiom that fails on ``pair``."""
    x, y, p = pair
    size = max(np.abs(x).max(), np.abs(y).max())
    cash = size * rng.choice([0.5, 2])
    factor = rng.choice([0.5, 2, 3])
    larger = np.maximum(x, y)
    rewards = np.array([x, y, larger, x + cash, factor * x, (x + y) / 2, x + y])
    ptr = np.arange(len(rewards) + 1) * len(p)
    risks = 0.0 - internals(measure).values(rewards.ravel(), np.tile(p, len(rewards)), ptr)
    if not np.isfinite(risks).all():
        return

    of_x, of_y, of_larger, of_shifted, of_scaled, of_mean, of_sum = risks
    tests = [
        _Test("monotone", larger, _Side("Y >= X but risk(Y)", of_larger), _Side("risk(X)", of_x)),
        _Test(
            "cash_additive",
            x + cash,
            _Side("risk(Y)", of_shifted),
            _Side(f"risk(X) - {cash:g}", of_x - cash),
            is_equation=True,
        ),
        _Test(
            "convex",
            y,
            _Side("risk(X/2 + Y/2)", of_mean),
            _Side("risk(X)/2 + risk(Y)/2", (of_x + of_y) / 2),
        ),
        _Test(
            "positively_homogeneous",
            factor * x,
            _Side("risk(Y)", of_scaled),
            _Side(f"{factor:g} risk(X)", factor * of_x),
            is_equation=True,
        ),
        _Test(
            "subadditive", y, _Side("risk(X + Y)", of_sum), _Side("risk(X) + risk(Y)", of_x + of_y)
        ),
    ]
    slack = _SLACK * (size + np.abs(risks).max())
    for axiom, other, left, right, is_equation in tests:
        excess = left.value - right.value
        if is_equation:
            excess = abs(excess)
        if excess > slack:
            sign = "!=" if is_equation else ">"
            text = f"{left.formula} = {left.value:.9g} {sign} {right.formula} = {right.value:.9g}"
            yield Counterexample(axiom, x, other, p, text)


def _listed(numbers: Floats) -> str:
    return "[" + ", ".join(f"{number:.6g}" for number in numbers) + "]"
