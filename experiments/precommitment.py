"""A plan that is best for the whole return, and is abandoned one step later.

Staying out pays 1. Investing pays 0 or 10, and then offers a bet that pays -2 or 10; all chances
are even. The measure is the expected shortfall (ES) of the worse half.

The best plan invests, and bets only after a bad start. Solved again at that point, the same
measure refuses the bet, and the result is worse than staying out. Nested ES foresees this.
"""

import csv
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import rsmdp
from experiments._common import output_folder, parser

MEASURE = rsmdp.ExpectedShortfall(tail=0.5)
START, INVESTED, END = range(3)
STAY_OUT, INVEST, HOLD, BET = range(4)


def build() -> rsmdp.MDP:
    """Return the two-step model."""
    outcomes = [
        (START, STAY_OUT, END, 1.0, 1, True),
        (START, INVEST, INVESTED, 0.5, 0, False),
        (START, INVEST, INVESTED, 0.5, 10, False),
        (INVESTED, HOLD, END, 1.0, 0, True),
        (INVESTED, BET, END, 0.5, -2, True),
        (INVESTED, BET, END, 0.5, 10, True),
    ]
    state, action, after, probability, reward, ends = zip(*outcomes, strict=True)
    return rsmdp.MDP.from_outcomes(
        *(state, action, after, probability, reward, ends),
        initial="start",
        state_labels=["start", "invested", "end"],
        action_labels=["stay out", "invest", "hold", "bet"],
    )


def draw(laws: dict[str, rsmdp.ReturnDistribution]) -> Figure:
    """Plot the return distributions side by side."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplots(1, len(laws), sharex=True, sharey=True)
    for ax, (name, law) in zip(panels, laws.items(), strict=True):
        rsmdp.plots.returns(law.outcomes, law.probabilities, tail=MEASURE.tail, ax=ax)
        ax.set(title=name, ylim=(0, 1.08))
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    mdp, episodes = build(), 2_000 if args.quick else 200_000
    plan = rsmdp.solve_static(mdp, MEASURE, horizon=2).policy
    # ES is cash-additive, so the reward already banked drops out of the second solve.
    again = rsmdp.solve_static(mdp.with_initial("invested"), MEASURE, horizon=1).policy
    abandoned = np.array([plan.actions[0], again.actions[0]])
    nested = rsmdp.solve_horizon(mdp, MEASURE, horizon=2).policy
    policies: dict[str, rsmdp.StaticPolicy | np.ndarray] = {
        "plan, kept": plan,
        "plan, solved again": abandoned,
        "nested": nested,
    }
    planned = [plan.action(START), plan.action(INVESTED, 1, 0), plan.action(INVESTED, 1, 10)]
    decisions = [0, 1, 1], [START, INVESTED, INVESTED]  # Their times and their states.
    choices = [planned, abandoned[decisions].tolist(), nested[decisions].tolist()]

    laws = {name: rsmdp.return_distribution(mdp, policy) for name, policy in policies.items()}
    table = [["policy", "first", "after 0", "after 10", "mean", "ES", "ES, simulated"]]
    for (name, policy), actions in zip(policies.items(), choices, strict=True):
        sample = rsmdp.simulate(mdp, policy, episodes=episodes, seed=args.seed).returns
        law = laws[name]
        values = rsmdp.Expectation().value(*law), MEASURE.value(*law), MEASURE.value(sample)
        labels = [str(mdp.action_labels[action]) for action in actions]
        table.append([name, *labels, *(f"{value:.2f}" for value in values)])
    print(f"{MEASURE} of the whole return; higher is better.\n")
    for name, *cells in table:
        print(f"{name:<19}" + "".join(f"{cell:>10}" for cell in cells[:-1]) + f"{cells[-1]:>15}")
    folder = output_folder(args)
    with (folder / "precommitment.csv").open("w", newline="") as file:
        csv.writer(file).writerows(table)
    draw(laws).savefig(folder / "precommitment.png", dpi=130)
    print(f"\nWrote precommitment.csv and precommitment.png to {folder}")


if __name__ == "__main__":
    main()
