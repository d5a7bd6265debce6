"""Carry a solution's policy over to a model that lists its states or actions differently."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Bools, Ints, ModelError, gather_ranges, internals, owners
from rsmdp._labels import UNMATCHED, Names, match_actions, match_states, require_states, some
from rsmdp.policies._policy import Policy
from rsmdp.policies._rules import Choices
from rsmdp.policies._static import StaticPolicy


def matched_policy(policy: Policy, names: Names, terminal: Ints | None, model: Choices) -> Policy:
    """Return the policy of a solution with these names and terminal states, for this model.

    Raises:
        ModelError: If the solution has no decision for a state in which the model needs one, or
            takes an action that the model lacks.
    """
    record = internals(model)
    states = match_states(names, record.names)
    actions = match_actions(names, record.names)
    if states is None and actions is None:
        return policy
    if states is None:
        if len(names.states) != len(record.names.states):
            return policy  # `Policy.checked` names both sizes.
        states = np.arange(len(names.states))
    if actions is None:
        actions = np.arange(len(names.actions))
        actions[len(record.names.actions) :] = UNMATCHED

    decided = np.ones(len(states), bool)
    decided[record.terminal] = False
    require_states(np.where(decided, states, 0), names, record.names, "policy: ")
    only_action = np.zeros(len(states), np.int64)
    if terminal is not None:
        ended = np.flatnonzero(decided & np.isin(states, terminal))
        only_action[ended] = _only_actions(model, ended)
        decided[ended] = False

    matching = _Matching(names, record.names, states.clip(min=0), actions, decided, only_action)
    return matching.of_policy(policy)


def _only_actions(model: Choices, states: Ints) -> Ints:
    """Return the action of each of these states, which were terminal for the solution."""
    if not len(states):
        return states
    available = model.available[states]
    has_choice = available.sum(axis=1) > 1
    if has_choice.any():
        place = internals(model).names.state(int(states[has_choice.argmax()]))
        raise ModelError(
            f"policy: the solution has no decision for {place}, which was terminal in its model. "
            "Solve this model, or pass a policy with an action for that state"
        )
    return available.argmax(axis=1)


@dataclass(frozen=True)
class _Matching:
    """How the indices of a solution and of a model correspond.

    Attributes:
        states: The solution's index of each state of the model.
        actions: The model's index of each action of the solution, or `UNMATCHED`.
        decided: Marks the model's states in which the solution decides.
        only_action: The action of each of the others.
    """

    solution: Names
    model: Names
    states: Ints
    actions: Ints
    decided: Bools
    only_action: Ints

    def of_policy(self, policy: Policy) -> Policy:
        mixture = tuple((weight, self.of_policy(part)) for weight, part in policy.mixture)
        if policy.is_random:
            rules = self._of_chances(policy.rules)
        else:
            rules = self._of_actions(np.arange(len(self.states)), policy.rules[:, self.states])
        memory = None if policy.memory is None else self._of_plan(policy.memory, rules)
        return replace(policy, rules=rules, memory=memory, mixture=mixture)

    def _of_actions(self, states: Ints, actions: Ints) -> Ints:
        """Renumber the solution's ``actions``, which it takes in these states of the model."""
        states = np.broadcast_to(states, actions.shape)
        matched = np.where(self.decided[states], self.actions[actions], self.only_action[states])
        lacking = np.flatnonzero(matched == UNMATCHED)
        if len(lacking):
            state = int(states.flat[lacking[0]])
            action = self.solution.actions[int(actions.flat[lacking[0]])]
            raise ModelError(
                f"policy, {self.model.state(state)}: the solution takes the action {action!r}, "
                f"which the model lacks; its actions are {some(self.model.actions)}"
            )
        return matched

    def _of_chances(self, rules: np.ndarray) -> np.ndarray:
        chances = rules[:, self.states]
        times, states, actions = np.nonzero(chances)
        matched = np.zeros((len(rules), len(self.states), len(self.model.actions)))
        places = times, states, self._of_actions(states, actions)
        np.add.at(matched, places, chances[times, states, actions])
        return matched

    def _of_plan(self, plan: StaticPolicy, rules: Ints) -> StaticPolicy:
        """Move each switch to the cell of the model's state."""
        times = np.arange(len(rules))[:, None]
        old_cells = (times * len(self.solution.states) + self.states).ravel()
        first_switch = np.searchsorted(plan.switch_cell, np.arange(plan.actions.size + 1))
        new_first_switch, switches = gather_ranges(first_switch, old_cells)
        cells = owners(new_first_switch).astype(np.int64)
        return replace(
            plan,
            actions=rules,
            switch_cell=cells,
            switch_level=plan.switch_level[switches],
            switch_action=self._of_actions(cells % len(self.states), plan.switch_action[switches]),
        )
