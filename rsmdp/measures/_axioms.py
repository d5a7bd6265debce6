"""A search for counterexamples to the axioms of a risk measure.

Besides random rewards over several scales, it tries pairs of bets on two disjoint events of every
size, which is where quantiles fail to reward diversification. Finding nothing proves nothing.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, check_count
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._parse import MeasureLike, as_measure

_AXIOMS = ("monotone", "cash_additive", "convex", "positively_homogeneous", "subadditive")


@dataclass(frozen=True, eq=False)
class Counterexample:
    """Rewards X and Y, on the same outcomes, that break an axiom.

    Attributes:
        axiom: The axiom's name.
        x, y, probabilities: The rewards and their probabilities. Y is at least X for monotonicity,
            X + c for cash-additivity and cX for homogeneity.
        explanation: The figures that disagree.
    """

    axiom: str
    x: Floats
    y: Floats
    probabilities: Floats
    explanation: str

    def __str__(self) -> str:
        x, y, p = (", ".join(f"{v:.6g}" for v in a) for a in (self.x, self.y, self.probabilities))
        return f"{self.explanation}, for X = [{x}], Y = [{y}] with probabilities [{p}]"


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
        failed, measure = self.counterexamples, self.measure
        return tuple(a for a in failed if measure.coherent or getattr(measure, a, False))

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
    """
    measure = as_measure(measure)
    trials = check_count("trials", trials, 1)
    n_outcomes = None if n_outcomes is None else check_count("n_outcomes", n_outcomes, 1)
    rng = np.random.default_rng(check_count("seed", seed) if np.isscalar(seed) else seed)
    found: dict[str, Counterexample] = {}
    refusal, tested = None, False
    for x, y, p in _pairs(rng, trials, n_outcomes or measure._n_outcomes):
        try:
            for example in _violations(measure, x, y, p, rng):
                found.setdefault(example.axiom, example)
            tested = True
        except ValueError as error:
            refusal = error
    if not tested:
        raise ValueError(f"{measure!r} refused every reward tried: {refusal}") from refusal
    return AxiomReport(measure, {axiom: axiom not in found for axiom in _AXIOMS}, found)


def _pairs(
    rng: np.random.Generator, trials: int, size: int | None
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield X, Y and their probabilities, the simplest first."""
    if size in (None, 3):
        for chance in (
            0.4,
            0.3,
            *(m * 10.0**-k for k in range(1, 10) for m in (2.5, 1.5, 1, 0.6, 0.4)),
        ):
            p = np.array([chance, chance, 1 - 2 * chance])
            for stake in (-100.0, 100.0):
                yield np.array([stake, 0, 0]), np.array([0, stake, 0]), p
    for trial in range(trials):
        count = size or int(rng.integers(2, 4 + 10 * trial // trials))
        pair = rng.integers(-9, 10, (2, count)) if trial % 2 else rng.normal(0, 5, (2, count))
        if trial % 3 == 0:  # Positive rewards, for utilities such as the logarithm.
            pair = np.abs(pair) + 1
        weights = rng.exponential(size=count) ** rng.choice([0, 1, 4])
        scale = 10.0 ** rng.choice([0, 0, -4, -2, -1, 1, 2, 4])
        yield scale * pair[0], scale * pair[1], weights / weights.sum()


def _violations(
    measure: RiskMeasure, x: Floats, y: Floats, p: Floats, rng: np.random.Generator
) -> Iterator[Counterexample]:
    size = max(np.abs(x).max(), np.abs(y).max())
    cash, factor = size * rng.choice([0.5, 2]), rng.choice([0.5, 2, 3])
    more = np.maximum(x, y)
    rewards = np.array([x, y, more, x + cash, factor * x, (x + y) / 2, x + y])
    ptr = np.arange(len(rewards) + 1) * len(p)
    risks = 0.0 - measure._values(rewards.ravel(), np.tile(p, len(rewards)), ptr)
    if not np.isfinite(risks).all():
        return
    of_x, of_y, of_more, shifted, scaled, half, whole = risks
    slack = 1e-8 * (size + np.abs(risks).max())
    for axiom, other, left, found, sign, right, bound in (
        ("monotone", more, "Y >= X but risk(Y)", of_more, ">", "risk(X)", of_x),
        ("cash_additive", x + cash, "risk(Y)", shifted, "!=", f"risk(X) - {cash:g}", of_x - cash),
        ("convex", y, "risk(X/2 + Y/2)", half, ">", "risk(X)/2 + risk(Y)/2", (of_x + of_y) / 2),
        (_AXIOMS[3], factor * x, "risk(Y)", scaled, "!=", f"{factor:g} risk(X)", factor * of_x),
        ("subadditive", y, "risk(X + Y)", whole, ">", "risk(X) + risk(Y)", of_x + of_y),
    ):
        if (found - bound if sign == ">" else abs(found - bound)) > slack:
            text = f"{left} = {found:.9g} {sign} {right} = {bound:.9g}"
            yield Counterexample(axiom, x, other, p, text)
