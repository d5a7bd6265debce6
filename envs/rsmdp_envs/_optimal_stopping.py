"""When to exercise an American option on a binomial lattice."""

import math

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, flag, number, refuse, whole


class OptimalStopping(CatalogueEnv):
    """Choose when to exercise an American option on a binomial lattice.

    ## Description
    In each step of length dt = ``maturity`` / ``steps`` the price is multiplied or divided by
    exp(``volatility``·√dt). With the default ``up_probability``, the expected total reward of
    the best policy is the Cox–Ross–Rubinstein price. An averse holder exercises earlier.

    ## Action Space
    0 waits, which is unavailable at expiry. 1 exercises, which before expiry is available only
    in the money.

    ## Observation Space
    ``time * (time + 1) / 2 + ups``, labelled ``(time, ups)``, where ups counts the rises so far.

    ## Rewards
    The payoff on exercise, already discounted to time 0 at the rate ``interest``.

    ## Starting State
    Time 0.

    ## Episode End
    It terminates on exercise, after ``steps + 1`` actions at most. There is no time limit.

    ## Arguments
    - ``steps``: the number of moves until expiry.
    - ``spot``: the price at time 0.
    - ``strike``: the exercise price.
    - ``maturity``: the years until expiry.
    - ``volatility``: the yearly volatility.
    - ``interest``: the yearly interest rate, continuously compounded.
    - ``up_probability``: the probability of a rise; by default, the risk-neutral one.
    - ``call``: a call instead of a put.
    """

    @staticmethod
    def build(
        *,
        steps: int = 12,
        spot: float = 100.0,
        strike: float = 100.0,
        maturity: float = 1.0,
        volatility: float = 0.2,
        interest: float = 0.05,
        up_probability: float | None = None,
        call: bool = False,
    ) -> MDP:
        steps, sign = whole("steps", steps), 1 if flag("call", call) else -1
        spot, strike = number("spot", spot, 0, 1e15), number("strike", strike, 0, 1e15)
        dt = number("maturity", maturity, 1e-9, 100) / steps
        move = number("volatility", volatility, 1e-9, 100) * math.sqrt(dt)
        growth = number("interest", interest, -1, 1) * dt
        n_states = (steps + 1) * (steps + 2) // 2
        check_size(n_states, 4, steps=steps)
        if move * steps > 200:
            refuse("volatility·√(maturity·steps)", move * steps, "at most 200, or prices overflow")
        if up_probability is None:
            if abs(growth) > move:
                refuse(
                    "interest", interest, f"at most {move / dt:g} in size, or there is arbitrage"
                )
            up_probability = min((math.expm1(growth) - math.expm1(-move)) / math.sinh(move) / 2, 1)
        up = chance("up_probability", up_probability)

        times, counts = np.tril_indices(steps + 1)
        state, exercise, rises = axes(n_states, 2, 2)
        time, ups = times[state], counts[state]
        payoff = np.maximum(sign * (spot * np.exp(move * (2 * ups - time)) - strike), 0)
        return assemble(
            np.where(exercise, state, state + time + 1 + rises),
            np.where(exercise, rises, np.where(rises, up, 1 - up)),
            exercise * payoff * np.exp(-growth * time),
            exercise == 1,
            available=np.where(exercise, (payoff > 0) | (time == steps), time < steps),
            initial=np.arange(n_states) == 0,
            state_labels=list(zip(times.tolist(), counts.tolist(), strict=True)),
            action_labels=("wait", "exercise"),
        )

    def text(self, state: int) -> str:
        given, time = self.parameters, (math.isqrt(8 * state + 1) - 1) // 2
        ups, steps = state - time * (time + 1) // 2, int(given["steps"])
        move = given["volatility"] * math.sqrt(given["maturity"] / steps)
        price = given["spot"] * math.exp(move * (2 * ups - time))
        return f"{gauge('time', time, steps)}, price {price:.6g}, strike {given['strike']:.6g}"


vector = OptimalStopping.vector
