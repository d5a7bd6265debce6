"""The whole return: ES until termination and at long horizons, and all pairs' returns.

The targets for ES are twice the time of one plain SciPy sweep for each unit of the answer, in under
1 GB. That for the inventory's 91 distributions is one second. The models for ES are read from
``../shared/data``, and are left out if that is absent.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
from scipy import sparse

import rsmdp
from experiments._common import parser
from experiments.benchmarks._timing import Run, duration, interleaved, machine, peak_memory, ratio

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "qvbs_more"
#: The least ES of the steps until the target, at tail 0.1.
COSTS = {"consensus4-steps": 2203.745860, "resource400": 410.744116}
HORIZONS = 1000, 2000, 3000
#: Models with their reward, and a horizon that few episodes reach.
FAR = ("wlan4", "cost", 2000), ("resource400", "steps", 2000), ("consensus4-steps", "steps", 10_000)


def plain_sweeps(mdp: rsmdp.MDP, count: int) -> Callable[[], None]:
    """Return a function that makes so many Bellman sweeps, each one sparse product."""
    outcomes = mdp.to_outcomes()
    pairs, row = np.unique(outcomes.state * mdp.n_actions + outcomes.action, return_inverse=True)
    chances = outcomes.probability * ~outcomes.terminated
    indices = row.astype(np.int32), outcomes.next_state.astype(np.int32)
    matrix = sparse.csr_array((chances, indices), shape=(len(pairs), mdp.n_states))
    first_rows = np.searchsorted(pairs // mdp.n_actions, np.arange(mdp.n_states))

    def run() -> None:
        values = np.ones(mdp.n_states)
        for _ in range(count):
            values = np.minimum.reduceat(matrix @ values, first_rows)

    return run


def cost_cells(solve: Run, loop: Run, rounds: int) -> str:
    """Return a table's cells for both times, their ratio, and the solve's peak memory."""
    ours, plain = interleaved({"ours": solve, "plain": loop}, rounds).values()
    memory = f"{peak_memory(solve) / 1e6:.0f} MB"
    return f"{duration(ours)} | {duration(plain)} | {ratio(ours, plain):.2f} | {memory}"


def until_termination(rounds: int) -> None:
    print("| Model | ES of the cost | Time | Plain sweeps | Ratio | Peak memory |")
    print("|" + "---|" * 6)
    for name, cost in COSTS.items():
        mdp = rsmdp.read(DATA / f"{name}.umb", reward="steps", target="tgt", minimize=True)
        assert isinstance(mdp, rsmdp.MDP)
        solve = partial(rsmdp.solve_static, mdp, "es:0.1")
        found = -solve().value
        np.testing.assert_allclose(found, cost, atol=1e-6)
        cells = cost_cells(solve, plain_sweeps(mdp, math.ceil(cost)), rounds)
        print(f"| {name} | {found:.6f} | {cells} |", flush=True)


def plain_shortfall(mdp: rsmdp.MDP, horizon: int, threshold: int, tail: float) -> float:
    """Return ``threshold + least E[(steps − threshold)⁺] / tail``, by the plain recursion."""
    outcomes = mdp.to_outcomes()
    pairs, row = np.unique(outcomes.state * mdp.n_actions + outcomes.action, return_inverse=True)
    chances = outcomes.probability * ~outcomes.terminated
    matrix = sparse.csr_array((chances, (row, outcomes.next_state)), (len(pairs), mdp.n_states))
    costs = np.bincount(row, outcomes.probability * np.abs(outcomes.reward))
    first_rows = np.searchsorted(pairs // mdp.n_actions, np.arange(mdp.n_states))
    excess = np.zeros(mdp.n_states)
    for time in reversed(range(horizon)):
        excess = np.minimum.reduceat((time >= threshold) * costs + matrix @ excess, first_rows)
    return threshold + float(mdp.initial @ excess) / tail


def with_a_horizon(rounds: int) -> None:
    """The plain recursion is told the best threshold, and its two neighbours must be no better."""
    mdp = rsmdp.read(DATA / "consensus4-steps.umb", reward="steps", target="tgt", minimize=True)
    assert isinstance(mdp, rsmdp.MDP)
    print("\n| Horizon | ES of the cost | Switches | Time | One plain pass | Ratio | Peak memory |")
    print("|" + "---|" * 7)
    for horizon in HORIZONS:
        solve = partial(rsmdp.solve_static, mdp, "es:0.1", horizon=horizon)
        solution = solve()
        assert solution.threshold is not None
        best = -round(solution.threshold)
        nearby = [plain_shortfall(mdp, horizon, best + shift, 0.1) for shift in (-1, 0, 1)]
        np.testing.assert_allclose(-solution.value, min(nearby), rtol=1e-9)
        one_pass = partial(plain_shortfall, mdp, horizon, best, 0.1)
        print(
            f"| {horizon} | {-solution.value:.6f} | {len(solution.policy.switch_cell)} | "
            f"{cost_cells(solve, one_pass, rounds)} |",
            flush=True,
        )


def with_unequal_costs(rounds: int) -> None:
    """Every third state's costs are doubled. The plain loop sweeps once for each step."""
    print(
        "\n| Model | Horizon | ES of the cost | Gap | Time | Plain sweeps | Ratio | Peak memory |"
    )
    print("|" + "---|" * 8)
    for name, reward, horizon in FAR:
        original = rsmdp.read(DATA / f"{name}.umb", reward=reward, target="tgt", minimize=True)
        assert isinstance(original, rsmdp.MDP)
        table = original.to_outcomes()
        table = table._replace(reward=table.reward * np.where(table.state % 3, 1, 2))
        mdp = rsmdp.MDP.from_outcomes(*table, initial=original.initial)
        solve = partial(rsmdp.solve_static, mdp, "es:0.1", horizon=horizon)
        solution = solve()
        print(
            f"| {name} | {horizon} | {-solution.value:.6f} | {solution.upper - solution.lower:.1e} "
            f"| {cost_cells(solve, plain_sweeps(mdp, horizon), rounds)} |",
            flush=True,
        )


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    rounds = 1 if args.quick else 3
    print(machine(), "\n")
    if DATA.is_dir() and not args.quick:
        until_termination(rounds)
        with_a_horizon(rounds)
        with_unequal_costs(rounds)

    inventory = gymnasium.make("rsmdp_envs:rsmdp/Inventory-v0")
    policy = rsmdp.solve_discounted(inventory, discount=0.9)
    atoms = 256 if args.quick else None
    compute = partial(rsmdp.return_distributions, inventory, policy, max_atoms=atoms)
    (times,) = interleaved({"all": compute}, rounds).values()
    print(f"\n{compute()} took {duration(times)}")


if __name__ == "__main__":
    main()
