"""Nested expected shortfall on binary trees and binomial lattices of growing size.

Time and peak memory per node should stay level as the size grows. The reference is the same
recursion written directly in NumPy for two equally likely branches, which also checks the result.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from experiments._common import parser
from experiments.benchmarks._timing import peak_memory
from rsmdp.measures import ExpectedShortfall
from rsmdp.trees import BinomialLattice, ScenarioTree

Floats = NDArray[np.float64]
MEASURE = ExpectedShortfall(tail=0.75)


def on_tree(payoffs: Floats) -> float:
    return ScenarioTree.from_nested(payoffs).nested_risk(MEASURE)[0][0]


def on_lattice(payoffs: Floats) -> float:
    return BinomialLattice(payoffs).nested_risk(MEASURE)[0][0]


def by_hand(payoffs: Floats) -> float:
    """At tail 3/4, the worse of two even branches weighs 2/3 and the better 1/3."""
    values = payoffs.ravel()
    while len(values) > 1:
        a, b = (values[0::2], values[1::2]) if payoffs.ndim > 1 else (values[:-1], values[1:])
        values = (2 * np.minimum(a, b) + np.maximum(a, b)) / 3
    return -values[0]


def timed(task: Callable[[], float]) -> tuple[float, float]:
    """Return the result and the best time of three runs."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    rng = np.random.default_rng(args.seed)
    depths, steps = ((8, 10), (50, 100)) if args.quick else ((16, 18, 20), (1250, 2500, 5000))
    families = (
        [(f"tree, 2^{n} leaves", on_tree, (2,) * n, 2 ** (n + 1) - 1) for n in depths],
        [(f"lattice, {n} steps", on_lattice, (n + 1,), (n + 1) * (n + 2) // 2) for n in steps],
    )
    on_tree(np.zeros((2, 2)))  # Compile.
    print("Times include building the tree.")
    print(f"{'':<21}{'nodes':>11}{'seconds':>9}{'ns/node':>9}{'bytes/node':>12}{'x NumPy':>9}")
    for family in families:
        costs = []
        for name, solve, shape, nodes in family:
            payoffs = rng.normal(size=shape)
            risk, seconds = timed(partial(solve, payoffs))
            expected, reference = timed(partial(by_hand, payoffs))
            np.testing.assert_allclose(risk, expected, rtol=1e-10, atol=1e-12)
            costs.append(np.array([1e9 * seconds, peak_memory(partial(solve, payoffs))]) / nodes)
            print(
                f"{name:<21}{nodes:>11,}{seconds:>9.3f}{costs[-1][0]:>9.0f}{costs[-1][1]:>12.0f}"
                f"{seconds / reference:>9.1f}"
            )
        growth = costs[-1] / costs[0]
        print(f"  per node, largest over smallest: time {growth[0]:.2f}, memory {growth[1]:.2f}")


if __name__ == "__main__":
    main()
