"""What a log promises, what it guarantees, and what its policies really earn, against its length.

The logs are of the machine-replacement model under random actions, at discount 0.9. The guarantee
has 95% confidence, and knows which outcomes are possible. Lines are medians over the logs.
"""

import csv
from collections.abc import Sequence

import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rsmdp
import rsmdp_envs  # noqa: F401
from experiments._common import output_folder, parser
from rsmdp.learning import estimate_model

DISCOUNT = 0.9
LINES = {
    "promise": ("plug-in promise", "C1--"),
    "plug_in_value": ("true value of the plug-in policy", "C1-"),
    "guarantee": ("robust guarantee", "C0--"),
    "robust_value": ("true value of the robust policy", "C0-"),
}


def from_a_log(true: rsmdp.MDP, length: int, random: np.random.Generator) -> list[float | None]:
    """Each transition starts from a state and an action that are drawn uniformly."""
    o = true.to_outcomes()
    k = random.choice(len(o.state), length, p=o.probability / o.probability.sum())
    log = o.state[k], o.action[k], o.next_state[k], o.reward[k], o.terminated[k]
    unknown = o.reward.min() / (1 - DISCOUNT)
    estimate = estimate_model(
        *log, available=true.available, initial=true.initial, unvisited_reward=unknown
    )
    found = []
    for model in (estimate.mdp, estimate.robust(confidence=0.95, support=true)):
        solution = rsmdp.solve_discounted(model, discount=DISCOUNT)
        earned = rsmdp.evaluate(true, solution.policy, discount=DISCOUNT)
        found += [solution.start_lower, earned.start_value]
    return found


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    true = rsmdp.MDP.from_env(gymnasium.make("rsmdp/MachineReplacement-v0"))
    lengths, logs = (
        ([200, 20_000], 3) if args.quick else ([200, 600, 2000, 6000, 20_000, 60_000, 200_000], 40)
    )
    random = np.random.default_rng(args.seed)
    values = np.array([[from_a_log(true, n, random) for _ in range(logs)] for n in lengths])

    folder = output_folder(args)
    with (folder / "guarantee.csv").open("w", newline="") as file:
        rows = ((n, *row) for n, each in zip(lengths, values.tolist(), strict=True) for row in each)
        csv.writer(file).writerows([("length", *LINES), *rows])
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    for (label, style), series in zip(LINES.values(), np.median(values, axis=1).T, strict=True):
        ax.semilogx(lengths, series, style, label=label)
    optimum = float(rsmdp.solve_discounted(true, discount=DISCOUNT).value @ true.initial)
    ax.axhline(optimum, color="0.5", linestyle=":", label="true optimum")
    ax.set(xlabel="logged transitions", ylabel="discounted value from the start")
    ax.legend()
    figure.savefig(folder / "guarantee.png", dpi=150)
    broken = (values[..., ::2] > values[..., 1::2]).mean(axis=(0, 1))
    print(
        f"The promise failed on {broken[0]:.0%} of the logs, and the guarantee on {broken[1]:.0%}"
    )
    print(f"Wrote guarantee.csv and guarantee.png to {folder}")


if __name__ == "__main__":
    main()
