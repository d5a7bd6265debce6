"""Plans that may depend on the time and on the reward so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, SupportsFloat, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsmdp._core import Floats, Ints, check_count, internals

#: A plan with more decisions than this holds them in the smallest type of integer that fits.
MANY_DECISIONS = 10**7
#: What `numpy.random.default_rng` takes.
Seed: TypeAlias = (
    int
    | Sequence[int]
    | Ints
    | np.integer
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaticPolicy:
    """An action for each time, state and accumulated reward. `start` runs it step by step.

    The accumulated reward at time t is the sum of ``discount**k * reward_k`` over k < t.

    Attributes:
        actions: (T, S). The action below the first switch. The last row holds from then on.
            In the result of `evaluate` for a random policy, (T, S, A) probabilities. Beyond 10⁷
            entries, its integers are of the smallest type that fits.
        horizon: The number of steps that the policy covers, or None for no end.
        discount: The discount of the accumulated reward.
        switch_cell: For each switch, ``time * S + state``, in increasing order. There are no
            switches unless the policy depends on the accumulated reward.
        switch_level: The accumulated reward from which it applies, increasing within a cell.
        switch_action: The action from that level up.
        step: If not None, each discounted reward is rounded to a multiple of this before it is
            accumulated.
    """

    actions: NDArray[Any]
    horizon: int | None
    discount: float
    switch_cell: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    switch_level: Floats = field(default_factory=lambda: np.empty(0))
    switch_action: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    step: float | None = None

    @property
    def uses_reward(self) -> bool:
        """Whether any action depends on the accumulated reward."""
        return len(self.switch_cell) > 0

    @overload
    def action(self, state: int | np.integer, time: int = 0, accumulated: float = 0.0) -> int: ...

    @overload
    def action(
        self, state: Ints | list[int], time: int = 0, accumulated: ArrayLike = 0.0
    ) -> Ints: ...

    @overload
    def action(self, state: ArrayLike, time: int, accumulated: Floats) -> Ints: ...

    @overload
    def action(
        self, state: ArrayLike, time: int = 0, accumulated: ArrayLike = 0.0
    ) -> int | Ints: ...

    def action(self, state: ArrayLike, time: int = 0, accumulated: ArrayLike = 0.0) -> int | Ints:
        """Return the action index; an array of them if ``state`` or ``accumulated`` is an array."""
        states = np.asarray(state)
        time = self._record.checked_time(states, time)
        if self._record.is_random:
            raise ValueError("the policy is random; draw an action from actions[time, state]")
        levels = np.asarray(accumulated, np.float64)
        if np.isnan(levels).any():
            raise ValueError(f"accumulated must be a number, not {accumulated!r}")

        states, levels = np.broadcast_arrays(states.astype(np.int64), levels)
        chosen = self._record.choose(time, states, levels)
        return chosen if chosen.ndim else int(chosen)

    def start(self, seed: Seed = None) -> "PolicyRun":
        """Begin an episode. The result keeps the time and the accumulated reward for you.

        ``seed`` is a number or a NumPy generator, for a policy that is random.
        """
        return PolicyRun(self, seed)

    @cached_property
    def _record(self) -> "PlanInternals":
        return PlanInternals(self)

    def __internals__(self) -> "PlanInternals":
        return self._record

    def __repr__(self) -> str:
        inputs = ["state"]
        if len(self.actions) > 1:
            inputs.append("time")
        if self.uses_reward:
            inputs.append("accumulated reward")
        return (
            f"StaticPolicy(by {', '.join(inputs)}; {self.actions.shape[1]} states, "
            f"horizon={self.horizon}, discount={self.discount:g})"
        )


class PlanInternals:
    """The look-ups in a `StaticPolicy` that other packages use, on arguments that need no check.

    It holds the plan's arrays and not the plan, so that no reference cycle keeps them alive.
    """

    def __init__(self, plan: StaticPolicy) -> None:
        self.is_random = plan.actions.ndim == 3
        self._actions = plan.actions
        self._n_states = plan.actions.shape[1]
        self._horizon = plan.horizon
        self._discount = plan.discount
        self._step = plan.step
        self._switch_cell = plan.switch_cell
        self._switch_level = plan.switch_level
        self._switch_action = plan.switch_action

    def checked_time(self, states: np.ndarray, time: int) -> int:
        """Refuse states and a time that the plan does not cover, and return the time."""
        if states.dtype.kind not in "iu" or ((states < 0) | (states >= self._n_states)).any():
            raise ValueError(
                f"state must be an index from 0 to {self._n_states - 1}, not {states.tolist()!r}"
            )
        time = check_count("time", time)
        if self._horizon is not None and time >= self._horizon:
            raise ValueError(
                f"time is {time}, but the policy was planned for a horizon of {self._horizon}. "
                "End the episode there, or solve for a longer horizon"
            )
        return time

    def rule_index(self, time: int) -> int:
        """Return the row of the plan's ``actions`` that holds at this time."""
        return min(time, len(self._actions) - 1)

    @overload
    def counted(self, time: int, rewards: Floats) -> Floats: ...

    @overload
    def counted(self, time: int, rewards: float) -> float: ...

    def counted(self, time: int, rewards: Floats | float) -> Floats | float:
        """Return what the rewards of this time add to the accumulated reward."""
        discounted = self._discount**time * rewards
        if self._step is None:
            return discounted
        return np.rint(discounted / self._step) * self._step

    def choose(self, time: int, states: Ints, accumulated: Floats) -> Ints:
        """Return the action for each state and accumulated reward."""
        time = self.rule_index(time)
        below_switches = np.asarray(self._actions[time][states], np.int64)
        if not len(self._switch_cell):
            return below_switches

        last_switch = self.switches_passed(time, states, accumulated) - 1
        cells = time * self._n_states + states
        applies = (last_switch >= 0) & (self._switch_cell[last_switch] == cells)
        return np.where(applies, self._switch_action[last_switch], below_switches)

    def switches_passed(self, time: int, states: Ints, accumulated: Floats) -> Ints:
        """Count the plan's switches up to each state and accumulated reward at this time."""
        first_cell = self.rule_index(time) * self._n_states
        first, stop = np.searchsorted(self._switch_cell, [first_cell, first_cell + self._n_states])
        wanted = _search_keys(first_cell + states, accumulated)
        return first + np.searchsorted(self._switch_keys[first:stop], wanted, "right")

    @cached_property
    def _switch_keys(self) -> NDArray[np.complex128]:
        return _search_keys(self._switch_cell, self._switch_level)


def _search_keys(cells: Ints, levels: Floats) -> NDArray[np.complex128]:
    """NumPy orders complex numbers by their real part first, so one search handles both keys."""
    keys = np.empty(np.shape(cells), np.complex128)
    keys.real = cells
    keys.imag = levels
    return keys


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedPolicy:
    """Draws one of several plans when an episode begins, and follows it to the end.

    Attributes:
        weights: The probability of each plan.
        plans: The plans, which have one horizon and one discount.
    """

    weights: Floats
    plans: tuple[StaticPolicy, ...]

    def start(self, seed: Seed = None) -> "PolicyRun":
        """Begin an episode, as `StaticPolicy.start` does."""
        random = np.random.default_rng(seed)
        drawn = random.choice(len(self.plans), p=self.weights)
        return self.plans[drawn].start(random)

    def __repr__(self) -> str:
        parts = (
            f"{weight:.6g} of {plan!r}"
            for weight, plan in zip(self.weights, self.plans, strict=True)
        )
        return f"MixedPolicy({', '.join(parts)})"


class PolicyRun:
    """One episode of a `StaticPolicy`. Call `act` and `observe` in turn.

    Attributes:
        time: The number of rewards observed.
        accumulated: Their discounted sum.
    """

    def __init__(self, policy: StaticPolicy, seed: Seed = None) -> None:
        self._policy = policy
        self._random = np.random.default_rng(seed) if internals(policy).is_random else None
        self._awaits_reward = False
        self.time = 0
        self.accumulated = 0.0

    def act(self, state: int | np.integer) -> int:
        """Return the action for the state just observed."""
        if self._awaits_reward:
            raise ValueError(
                "act was called twice in a row; call observe(reward) after each step, and "
                "policy.start() for each episode"
            )
        if self._random is None:
            action = self._policy.action(state, self.time, self.accumulated)
        else:
            action = self._draw_action(state, self._random)
        self._awaits_reward = True
        return action

    def _draw_action(self, state: int | np.integer, random: np.random.Generator) -> int:
        plan = internals(self._policy)
        time = plan.checked_time(np.asarray(state), self.time)
        chances = self._policy.actions[plan.rule_index(time), state].ravel()
        return int(random.choice(len(chances), p=chances / chances.sum()))

    def observe(self, reward: SupportsFloat) -> None:
        """Record the reward of the step just taken."""
        self.accumulated += float(internals(self._policy).counted(self.time, float(reward)))
        self.time += 1
        self._awaits_reward = False
