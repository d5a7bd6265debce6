"""Preventive maintenance, as a semi-Markov model."""

from collections.abc import Iterator

from rsmdp import TimedMDP
from rsmdp_envs._base import CatalogueEnv, gauge
from rsmdp_envs._parameters import chance, number, rate, whole


class Maintenance(CatalogueEnv):
    """Overhaul a wearing machine or run it on, when a repair takes far longer than an overhaul.

    ## Description
    A production run ends with one more level of wear, or breaks down half-way, with a probability
    that grows with the square of the wear. Overhauls and repairs make the machine new. A step is
    one run or one overhaul, and ``info["duration"]`` says how long it took. An averse owner
    overhauls earlier.

    ## Action Space
    0 runs the machine, and 1 overhauls it.

    ## Observation Space
    The wear, from 0 to ``levels`` − 1.

    ## Rewards
    ``income`` for each unit of time in production, less the cost of an overhaul or a repair.

    ## Starting State
    A new machine.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``levels``: the number of levels of wear.
    - ``breakdown``: the probability that a run breaks down at the last level.
    - ``income``: earned per unit of time in production.
    - ``run_time``: the length of a whole run.
    - ``overhaul_time``: the length of an overhaul.
    - ``overhaul_cost``: its cost.
    - ``repair_time``: the length of a repair after a breakdown.
    - ``repair_cost``: its cost.
    """

    @staticmethod
    def build(
        *,
        levels: int = 10,
        breakdown: float = 0.4,
        income: float = 1.0,
        run_time: float = 5.0,
        overhaul_time: float = 2.0,
        overhaul_cost: float = 3.0,
        repair_time: float = 8.0,
        repair_cost: float = 12.0,
    ) -> TimedMDP:
        last = whole("levels", levels, 2, 10**5) - 1
        breakdown = chance("breakdown", breakdown)
        income = number("income", income, -1e50, 1e50)
        run_time = rate("run_time", run_time, zero=False)
        overhaul_cost = number("overhaul_cost", overhaul_cost)
        overhaul_time = rate("overhaul_time", overhaul_time, zero=False)
        repair_time = rate("repair_time", repair_time)
        repair_cost = number("repair_cost", repair_cost)

        def step(wear: int, action: str) -> Iterator[tuple[float, int, float, float]]:
            if action == "overhaul":
                yield 1, 0, -overhaul_cost, overhaul_time
                return
            risk = breakdown * (wear / last) ** 2
            yield 1 - risk, min(wear + 1, last), income * run_time, run_time
            yield risk, 0, income * run_time / 2 - repair_cost, run_time / 2 + repair_time

        return TimedMDP.from_function(
            step, 0, ["run", "overhaul"], durations=True, state_variables=("wear",)
        )

    def text(self, state: int) -> str:
        return gauge("wear", state, self.mdp.n_states - 1)


vector = Maintenance.vector
