"""Models with a sure decision followed by chance, beside modified policy iteration in NumPy.

The targets, on the savings model: building adds under 200 MB and takes at most twice the NumPy
solve; the mean and the entropic measure take at most the NumPy time; nested ES takes at most 4
times our mean; and a model ten times as large solves. The (s, S) model from `MDP.from_dynamics`
solves at least 10 times faster than the same outcomes spelled out, as they were before sharing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import duration, interleaved, machine, peak_memory, ratio, timed

DISCOUNT = 0.98
POLICY_SWEEPS = 50
ROUNDS = 5


@dataclass(frozen=True)
class Choice:
    """A decision sets the level of a stock, and a Markov chain moves a shock.

    Attributes:
        reward: Of the indices of the level, the shock and the next level; −inf where forbidden.
    """

    n_levels: int
    chain: np.ndarray
    reward: Callable[[Any, Any, Any], np.ndarray]

    def build(self) -> rsmdp.MDP:
        levels, shocks = range(self.n_levels), range(len(self.chain))
        return rsmdp.MDP.from_stages(
            lambda s, a: ({"level": a.to, "shock": s.shock}, self.reward(s.level, s.shock, a.to)),
            lambda p, w: ({"level": p.level, "shock": w.next}, 0.0),
            states={"level": levels, "shock": shocks},
            actions={"to": levels},
            noise={"next": (shocks, lambda p, w: self.chain[p.shock, w.next])},
            available=lambda s, a: self.reward(s.level, s.shock, a.to) > -np.inf,
        )

    def rewards(self) -> np.ndarray:
        return self.reward(*np.ogrid[: self.n_levels, : len(self.chain), : self.n_levels])


def tauchen(size: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and the chain that stand in for a Gaussian autoregression."""
    z = np.linspace(-3, 3, size) * deviation / np.sqrt(1 - persistence**2)
    edges = np.concatenate([[-np.inf], (z[:-1] + z[1:]) / 2, [np.inf]])
    return z, np.diff(stats.norm.cdf(edges, persistence * z[:, None], deviation))


def savings(n_levels: int, n_shocks: int) -> Choice:
    """A household with persistent income, to which consuming c is worth −1/c."""
    z, chain = tauchen(n_shocks, 0.9, 0.1)
    wealth, income = np.linspace(0.01, 5, n_levels), np.exp(z)

    def utility(level: Any, shock: Any, to: Any) -> np.ndarray:
        consumption = 1.01 * wealth[level] + income[shock] - wealth[to]
        with np.errstate(divide="ignore"):
            return -1 / np.maximum(consumption, 0)

    return Choice(n_levels, chain, utility)


def investment(n_levels: int, n_shocks: int) -> Choice:
    """A monopolist with persistent demand, who pays for changing its output."""
    z, chain = tauchen(n_shocks, 0.9, 1.0)
    output = np.linspace(0, 20, n_levels)

    def profit(level: Any, shock: Any, to: Any) -> np.ndarray:
        margin = 9 - output[level] + z[shock]
        return margin * output[level] - 25 * (output[to] - output[level]) ** 2

    return Choice(n_levels, chain, profit)


def numpy_solve(rewards: np.ndarray, chain: np.ndarray, aversion: float) -> np.ndarray:
    """Modified policy iteration, with the lotteries' values as one dense product. No bounds."""

    def lotteries(v: np.ndarray) -> np.ndarray:
        if aversion == 0:
            return DISCOUNT * v @ chain.T
        return -np.log(np.exp(-aversion * DISCOUNT * v) @ chain.T) / aversion

    v = np.zeros(rewards.shape[:2])
    shock = np.arange(len(chain))
    while True:
        policy = (rewards + lotteries(v).T).argmax(axis=2)
        paid = np.take_along_axis(rewards, policy[..., None], axis=2)[..., 0]
        before = v
        for _ in range(POLICY_SWEEPS):
            v = paid + lotteries(v)[policy, shock]
        if np.abs(v - before).max() < 1e-6:
            return v


def inventory(capacity: int) -> rsmdp.MDP:
    """The (s, S) model: a fixed cost of ordering, and lost sales."""

    def day(s: Any, a: Any, w: Any) -> tuple[Any, Any]:
        left = s.stock + a.order - w.demand
        cost = 50 * (a.order > 0) + 2.3 * a.order + np.maximum(0.1 * left, -9 * left)
        return np.maximum(left, 0), cost

    return rsmdp.MDP.from_dynamics(
        day,
        states={"stock": range(capacity + 1)},
        actions={"order": range(capacity + 1)},
        noise={"demand": stats.binom(40, 0.5)},
        available=lambda s, a: s.stock + a.order <= capacity,
        minimize=True,
    )


def _row(name: str, times: Any, beside: str, figure: float, target: float) -> None:
    verdict = "met" if figure <= target else "MISSED"
    print(f"| {name} | {duration(times)} | {beside} | {figure:.3g} | {target:g}, {verdict} |")


def _beside_numpy(name: str, model: Choice, aversion: float) -> None:
    mdp, rewards = model.build(), model.rewards()
    measures = {"mean": "mean", "entropic": f"entropic:{aversion}", "ES 0.2": "es:0.2"}
    runs: dict[str, Callable[[], Any]] = {
        "build": model.build,
        "NumPy mean": partial(numpy_solve, rewards, model.chain, 0.0),
        "NumPy entropic": partial(numpy_solve, rewards, model.chain, aversion),
    }
    for title, measure in measures.items():
        runs[title] = partial(rsmdp.solve_discounted, mdp, measure, discount=DISCOUNT)
    for title in ("mean", "entropic"):
        np.testing.assert_allclose(
            runs[title]().value, runs[f"NumPy {title}"]().ravel(), 1e-6, 1e-5
        )

    times = interleaved(runs, ROUNDS)
    for title, beside, target in [
        ("build", "NumPy mean", 2),
        ("mean", "NumPy mean", 1),
        ("entropic", "NumPy entropic", 1),
        ("ES 0.2", "mean", 4),
    ]:
        _row(f"{name}, {title}", times[title], beside, ratio(times[title], times[beside]), target)
    _row(f"{name}, peak of building", times["build"], "MB", peak_memory(model.build) / 1e6, 200)


def _beside_spelled_out(capacity: int) -> None:
    shared = inventory(capacity)
    plain = rsmdp.MDP.from_outcomes(*shared.to_outcomes())
    for measure in ("mean", "entropic:0.01", "es:0.2"):
        for criterion, flags in [("long run", {}), ("discounted", {"discount": DISCOUNT})]:
            runs = {
                "shared": partial(rsmdp.solve, shared, measure, **flags),
                "plain": partial(rsmdp.solve, plain, measure, **flags),
            }
            times = interleaved(runs, 1)
            figure = ratio(times["shared"], times["plain"])
            _row(f"(s, S), {criterion}, {measure}", times["shared"], "spelled out", figure, 0.1)


def main(argv: Sequence[str] | None = None) -> None:
    quick = parser(__doc__).parse_args(argv).quick
    print(machine(), "\n\n| Case | Time | Beside | Figure | Target |\n|" + "---|" * 5)
    _beside_numpy("savings", savings(*((30, 20) if quick else (150, 100))), 1.0)
    _beside_numpy("investment", investment(*((20, 30) if quick else (100, 150))), 0.05)
    _beside_spelled_out(100 if quick else 1000)

    large, seconds = timed(savings(*((40, 30) if quick else (500, 300))).build)
    print(f"\n{large!r} is built in {duration(seconds)}.")
    for measure in ("mean", "entropic:1", "es:0.2"):
        solution, seconds = timed(
            partial(rsmdp.solve_discounted, large, measure, discount=DISCOUNT)
        )
        print(f"{measure}: {solution.value[0]:.7f} in {duration(seconds)}")


if __name__ == "__main__":
    main()
