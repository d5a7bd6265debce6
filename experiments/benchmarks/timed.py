"""The long run of a model with rates, against the textbook's uniformisation of the same model.

That discrete model has the same states, actions and jumps. The target is 1.5 times its time.
A second table has the times of two models with stiff rates, by aversion.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import gymnasium
import numpy as np

import rsmdp
from experiments._common import parser
from experiments.benchmarks._models import garnet
from experiments.benchmarks._timing import duration, interleaved, machine, ratio, timed


def garnet_rates(size: int, seed: int, on_jumps: bool) -> rsmdp.TimedMDP:
    """Each action's rates sum to between 1 and 2."""
    o, random = garnet(size, seed).build().to_outcomes(), np.random.default_rng(seed)
    speed, paid = 1 + random.random((size, 5)), random.random((size, 5))
    jumps = random.random(len(o.state)) * on_jumps
    return rsmdp.TimedMDP.from_rates(*o[:3], o.probability * speed[o.state, o.action], jumps, paid)


def stiff_graph(size: int, seed: int) -> rsmdp.TimedMDP:
    """Two actions of three jumps each, to anywhere, at rates from 1e-6 to 1e3."""
    random, count = np.random.default_rng(seed), 6 * size
    pairs = np.repeat(np.arange(size), 6), np.tile(np.repeat([0, 1], 3), size)
    jumps = random.integers(size, size=count), 10 ** random.uniform(-6, 3, count)
    paid = random.normal(size=count), random.normal(size=(size, 2))
    return rsmdp.TimedMDP.from_rates(*pairs, *jumps, *paid)


def stiff_queue(size: int) -> rsmdp.TimedMDP:
    """Jobs come and go at rates near 1e3. The server fails at 1e-6, and is mended at 1e-2."""

    def jumps(
        state: tuple[int, int], admits: int
    ) -> Iterator[tuple[float, tuple[int, int], float]]:
        jobs, works = state
        if admits and 2 * jobs + 2 < size:
            yield 800, (jobs + 1, works), 0.01
        if works and jobs:
            yield 1e3, (jobs - 1, works), 0
        yield (1e-6, (jobs, 0), -5) if works else (1e-2, (jobs, 1), 0)

    return rsmdp.TimedMDP.from_function(
        jumps, (0, 1), [0, 1], reward_rate=lambda s, _: -s[0] / size
    )


def uniformised(model: rsmdp.TimedMDP) -> rsmdp.MDP:
    o = model.to_outcomes()
    assert isinstance(o, rsmdp.RateOutcomes)
    state, action = np.nonzero(model.available)
    totals = np.bincount(o.state * model.n_actions + o.action, o.rate)[
        state * model.n_actions + action
    ]
    clock = totals.max()
    return rsmdp.MDP.from_outcomes(
        np.append(o.state, state),
        np.append(o.action, action),
        np.append(o.next_state, state),
        np.append(o.rate / clock, 1 - totals / clock),
        np.append(
            o.reward + o.reward_rate[o.state, o.action] / clock,
            o.reward_rate[state, action] / clock,
        ),
    )


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    size, capacity = (300, 30) if args.quick else (100_000, 2000)
    queue = gymnasium.make(
        "rsmdp_envs:rsmdp/AdmissionControl-v0", capacity=capacity, holding_cost=1 / capacity
    )
    models = {
        "Garnet, reward rates": garnet_rates(size, args.seed, False),
        "Garnet, also on jumps": garnet_rates(size, args.seed, True),
        "M/M/2 admission": queue.get_wrapper_attr("mdp"),
    }
    print(
        machine(),
        "\n\n| Model | States | Aversion | With rates | Discrete | Ratio |\n|" + "---|" * 6,
    )
    for name, model in models.items():
        both = {"rates": model, "steps": uniformised(model)}
        for aversion in (0, 0.5) if "Garnet" in name else (0, 0.05, 0.2, 0.5, 0.6, 1, 2):
            measure = rsmdp.Entropic(aversion=aversion)
            runs = {key: partial(rsmdp.solve_average, each, measure) for key, each in both.items()}
            rates, steps = interleaved(runs, 1 if args.quick else 7).values()
            times = f"{duration(rates)} | {duration(steps)} | {ratio(rates, steps):.2f}"
            print(f"| {name} | {model.n_states:,} | {aversion} | {times} |", flush=True)
    aversions, size = (0, 1e-6, 1e-3, 0.1, 1, -1), 30 if args.quick else 1000
    print(f"\n| Stiff, {size:,} states | {' | '.join(map(str, aversions))} |\n|" + "---|" * 7)
    for name, model in {"Queue": stiff_queue(size), "Graph": stiff_graph(size, args.seed)}.items():
        solves = (partial(rsmdp.solve_average, model, f"entropic:{a}") for a in aversions)
        print(f"| {name} | {' | '.join(duration(timed(each)[1]) for each in solves)} |", flush=True)


if __name__ == "__main__":
    main()
