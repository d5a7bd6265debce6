"""The objects in the sample files. ``python -m tests.io.samples`` adds any that are missing.

A sample is never written again: it stands for the files that users already have.
"""

from pathlib import Path

from rsmdp.io import save
from rsmdp.io.stored._store import FORMAT_VERSION
from rsmdp.measures import ExpectedShortfall
from rsmdp.model import MDP, Intervals, TimedMDP, TotalVariation
from rsmdp.solvers import solve, solve_constrained

CRITERIA = {
    "average": {},
    "discounted": {"discount": 0.5},
    "horizon": {"horizon": 2},
    "total": {"total": True},
    "static": {"horizon": 2, "static": True},
}


def folder(version):
    return Path(__file__).parent / f"format{version}"


def model():
    """A coin pays 0 or 4. Then take 1, or bet on -2 or 6, and stop."""
    return MDP.from_outcomes(
        state=[0, 0, 1, 1, 1],
        action=[0, 0, 0, 1, 1],
        next_state=[1, 1, 0, 0, 0],
        probability=[0.5, 0.5, 1, 0.5, 0.5],
        reward=[0, 4, 1, -2, 6],
        terminated=[0, 0, 1, 1, 1],
        initial=[1, 0],
        state_labels=["=coin", (1, "é")],
        action_labels=["take", "bet", 2.0],
    )


def sample(kind):
    if kind == "model":
        return model()
    measure = ExpectedShortfall(tail=0.75) if kind == "static" else None
    return solve(model(), measure, **CRITERIA[kind])


def second_samples():
    """What came with format 2. A machine earns 10, fails at rate 1, and is mended at rate 4."""
    rates = TimedMDP.from_rates(["up", "down"], "go", ["down", "up"], [1, 4], [-3, 0], {"up": 10})
    durations = TimedMDP.from_outcomes(
        [0, 1], 0, [1, 0], 1, [6, 0], [1, 2], [False, True], initial=0
    )
    bet = MDP.from_outcomes([0, 0, 0], [0, 1, 1], 0, [1, 0.5, 0.5], [0, 3, -1], terminated=True)
    bet = bet.with_costs(stake=[0, 1, 1])
    return {
        "costs": bet,
        "ball": bet.with_ambiguity(TotalVariation(radius=0.1), optimistic=True),
        "intervals": bet.with_ambiguity(Intervals(lower=0.25, upper=1)),
        "within_costs": solve_constrained(bet, limits={"stake": 0.25}, total=True),
        "within_risk": solve_constrained(bet, risk_limit=("es:0.5", 0.25)),
        "rates": rates,
        "durations": durations,
        "timed_average": solve(rates),
        "timed_discounted": solve(durations, discount=0.5),
        "timed_total": solve(durations, total=True),
    }


def third_samples():
    """What came with format 3."""
    bet = second_samples()["costs"]
    stages = MDP.from_stages(
        lambda s, a: ({"shelf": a.fill}, s.stock - a.fill),
        lambda p, w: (p.shelf * (1 - w.buyer), 3 * p.shelf * w.buyer),
        states={"stock": range(2)},
        actions={"fill": range(2)},
        noise={"buyer": ([0, 1], [0.25, 0.75])},
    )
    return {
        "at_least": solve_constrained(bet, at_least={"stake": 0.25}, total=True),
        "stages": stages,
    }


if __name__ == "__main__":
    folder(FORMAT_VERSION).mkdir(exist_ok=True)
    for name, thing in third_samples().items():
        if not (path := folder(FORMAT_VERSION) / f"{name}.npz").exists():
            save(thing, path)
