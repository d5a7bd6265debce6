"""The one form into which every policy is read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table, internals
from rsmdp._labels import Names, counted
from rsmdp.policies._rules import check_actions, check_mixture, check_probabilities
from rsmdp.policies._static import MixedPolicy, StaticPolicy


@dataclass(frozen=True, eq=False)
class Policy:
    """A decision rule for each time, the last of which holds from then on.

    Attributes:
        rules: (T, S) action indices, or (T, S, A) probabilities.
        horizon: The number of steps that it covers, or None for no end.
        discount: The discount that it was planned for.
        memory: The plan that overrides the rules, if actions depend on the reward so far.
        mixture: The policies that it draws among at the start, with their chances. The other
            fields are then those of the likeliest.
    """

    rules: np.ndarray
    horizon: int | None = None
    discount: float = 1.0
    memory: StaticPolicy | None = None
    mixture: tuple[tuple[float, "Policy"], ...] = ()

    @classmethod
    def of_plan(cls, plan: StaticPolicy | MixedPolicy) -> "Policy":
        if isinstance(plan, MixedPolicy):
            parts = tuple(
                zip(np.asarray(plan.weights).tolist(), map(cls.of_plan, plan.plans), strict=True)
            )
            check_mixture(plan.weights)
            likeliest = max(parts, key=lambda part: part[0])[1]
            return replace(likeliest, mixture=parts) if len(parts) > 1 else likeliest
        return cls(plan.actions, plan.horizon, plan.discount, plan if plan.uses_reward else None)

    @property
    def is_stationary(self) -> bool:
        """Whether it follows one rule for ever."""
        return self.horizon is None and len(self.rules) == 1 and not (self.memory or self.mixture)

    @property
    def parts(self) -> tuple[tuple[float, "Policy"], ...]:
        """The policies of its mixture with their chances, or else itself."""
        return self.mixture or ((1.0, self),)

    @property
    def is_random(self) -> bool:
        return self.rules.ndim == 3

    def rule(self, time: int) -> np.ndarray:
        return self.rules[min(time, len(self.rules) - 1)]

    def stationary_rule(self, advice: str) -> np.ndarray:
        """Return the only rule, or raise with ``advice``."""
        if self.mixture:
            raise ModelError(
                "the policy draws one of several plans at the start, so it has no one rule; its "
                "start method runs an episode"
            )
        if not self.is_stationary:
            raise ModelError(f"the policy changes with time, so {advice}")
        return self.rules[0]

    def actions(self, time: int, states: Ints, accumulated: Floats) -> Ints:
        """Return what a policy that is not random does in each state, with that reward so far."""
        if self.memory is None:
            return self.rule(time)[states]
        return internals(self.memory).choose(time, states, accumulated)

    def plan(self) -> StaticPolicy:
        """Return the public form of a policy that changes with time."""
        fields: dict[str, Any] = {"horizon": self.horizon, "discount": self.discount}
        return self.memory or StaticPolicy(actions=self.rules, **fields)

    def as_mixed(self) -> MixedPolicy:
        weights, parts = zip(*self.parts, strict=True)
        return MixedPolicy(weights=np.array(weights), plans=tuple(part.plan() for part in parts))

    def labelled(self, labels: Iterable[Any]) -> np.ndarray:
        """Return the (T, S) action labels; if random, dictionaries from them to their chances."""
        names = np.fromiter(labels, object)
        if not self.is_random:
            return names[self.rules]
        rows = self.rules.reshape(-1, len(names))
        mixes = (dict(zip(map(str, names[p > 0]), p[p > 0].tolist(), strict=True)) for p in rows)
        return np.fromiter(mixes, object).reshape(self.rules.shape[:2])

    def require_steps(self, horizon: int | None) -> None:
        """Refuse a ``horizon``, None for no end, that the policy does not cover."""
        if self.horizon is not None and (horizon is None or horizon > self.horizon):
            raise ModelError(
                f"the policy covers only {self.horizon:,} steps, so pass a horizon of at most that"
            )

    def checked(self, names: Names) -> "Policy":
        """Return the policy if it is one over these states and actions."""
        if self.mixture:
            return replace(
                self, mixture=tuple((weight, part.checked(names)) for weight, part in self.mixture)
            )
        shape, top = (len(names.states), len(names.actions)), len(names.actions) - 1
        if (found := self.rules.shape[1:]) != shape[: self.rules.ndim - 1]:
            raise ModelError(
                f"the policy is for {' and '.join(map(counted, found, ('state', 'action')))}, but "
                f"the model has {' and '.join(map(counted, shape, ('state', 'action')))}"
            )
        if self.is_random:
            check_probabilities(self.rules, names, not self.is_stationary)
            return self
        check_actions(self.rules, names, not self.is_stationary)
        if self.memory and ((later := self.memory.switch_action) != later.clip(0, top)).any():
            raise ModelError(f"the policy takes actions outside 0 to {top}, which the model has")
        return replace(self, rules=self.rules.astype(np.int64, copy=False))

    def as_played(self, table: Table) -> tuple["Policy", Ints]:
        """Replace each unavailable action by the state's first available one, as `MDPEnv` does.

        Also returns the states in which that happened.
        """
        if self.mixture:
            parts, states = zip(*(part.as_played(table) for _, part in self.mixture), strict=True)
            mixture = tuple(zip((weight for weight, _ in self.mixture), parts, strict=True))
            return replace(self, mixture=mixture), np.unique(np.concatenate(states))
        first, every = table.row_action[table.state_ptr[:-1]], np.arange(table.n_states)
        replaced = np.zeros(table.n_states, bool)

        def mend(states: Ints, actions: Ints) -> Ints:
            missing = table.find_rows(states, actions) < 0
            replaced[states[missing]] = True
            return np.where(missing, first[states], actions)

        rules: np.ndarray
        if self.is_random:
            rules, (times, at, actions) = np.zeros(self.rules.shape), np.nonzero(self.rules)
            np.add.at(rules, (times, at, mend(at, actions)), self.rules[times, at, actions])
        else:
            rules = mend(np.broadcast_to(every, self.rules.shape), self.rules)
        if (memory := self.memory) is not None:
            switches = mend(memory.switch_cell % table.n_states, memory.switch_action)
            memory = replace(memory, actions=rules, switch_action=switches)
        return replace(self, rules=rules, memory=memory), np.flatnonzero(replaced)
