"""The action masks that an agent saw in training, which need not be those of the model."""

import warnings
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from rsmdp._core import Bools, ModelError, internals
from rsmdp._environments import EnvCopy, definer, private_copy
from rsmdp.policies._rules import Choices

#: An environment or one of its wrappers, as someone else wrote it.
Layer: TypeAlias = Any

_SHORT_WALK = 200  # Steps that show where the environment keeps its state.
_LONG_WALK = 20_000  # Steps in search of the states, if it cannot be put into them.


def masks_of(model: Choices, layers: list[Layer]) -> Bools:
    """Return (S, A) masks: of the outermost ``action_masks()``, or Taxi's, or else the model's."""
    for depth, layer in enumerate(layers):
        owner = definer(layer, "action_masks")
        if owner:
            if owner.__module__ == "rsmdp.gym._env":
                return model.available.copy()
            return _masks_of_layer(model, layers, depth)

    bare = layers[-1]
    if hasattr(bare, "decode") and callable(getattr(bare, "action_mask", None)):
        return np.array([bare.action_mask(state) for state in range(len(model.available))], bool)
    return model.available.copy()


def _masks_of_layer(model: Choices, layers: list[Layer], depth: int) -> Bools:
    """Read a layer's ``action_masks()`` in a copy, and warn if states that matter are missed."""
    masks = model.available.copy()
    name = f"{type(layers[depth]).__name__}.action_masks()"
    found: dict[int, Bools] = {}
    try:
        with private_copy(layers) as env:
            _Reader(env, depth, masks, name, found).read()
        cause = "a copy of the environment did not get there"
    except ModelError:
        raise
    except Exception as error:
        cause = f"a copy of the environment failed with {error!r:.80}"

    for state, mask in found.items():
        if mask.any():  # Else the episode is over, and the agent's answer counts for nothing.
            masks[state] = mask
    if not found or _leads_elsewhere(model, masks, list(found)):
        warnings.warn(
            f"{name} was read in only {len(found)} of {len(masks)} states: {cause}. Elsewhere the "
            "agent gets the model's masks. Pass a function that masks the agent itself",
            stacklevel=3,
        )
    return masks


class _Reader:
    """Fills ``found`` with the mask of each state, from a copy of the environment."""

    def __init__(
        self, env: EnvCopy, depth: int, available: Bools, name: str, found: dict[int, Bools]
    ) -> None:
        self._env = env
        self._masking_layer = env.layers[depth]
        self._available = available
        self._name = name
        self._found = found
        self._random = np.random.default_rng(0)

    def read(self) -> None:
        """Put the copy into each state, if that gives the masks that playing it does."""
        self._walk(_SHORT_WALK)
        if not (self._env.can_move and self._moving_agrees_with_playing()):
            self._walk(_LONG_WALK)
            return
        for state in range(len(self._available)):
            with suppress(Exception):  # A state that ends episodes may have no mask.
                self._found[state] = self._mask_at(state)

    def _moving_agrees_with_playing(self) -> bool:
        played = self._found.items()
        return all(np.array_equal(self._mask_at(state), mask) for state, mask in played)

    def _walk(self, steps: int) -> None:
        """Take allowed actions at random, and record the mask of each state on the way."""
        state = None
        for _ in self._env.rounds(steps):
            if state is None:
                state = self._env.reset()
            mask = self._mask()
            first_seen = self._found.setdefault(state, mask)
            if not np.array_equal(first_seen, mask):
                raise ModelError(
                    f"{self._name} gave two different masks in the state of index {state}, so the "
                    "agent's action depends on more than the state. Pass a function from a state "
                    "to its action"
                )

            actions = np.flatnonzero(mask if mask.any() else self._available[state])
            step = self._env.step(int(actions[self._random.integers(len(actions))]))
            state = None if step.over else step.state

    def _mask_at(self, state: int) -> Bools:
        self._env.move(state)
        return self._mask()

    def _mask(self) -> Bools:
        mask = np.array(self._masking_layer.action_masks(), bool)
        n_actions = self._available.shape[1]
        if mask.size != n_actions:
            raise ModelError(f"{self._name} has shape {mask.shape}; expected ({n_actions},)")
        return mask.reshape(n_actions)


def _leads_elsewhere(model: Choices, masks: Bools, states: list[int]) -> bool:
    """Whether an allowed action can carry an episode on from these states to another."""
    table = internals(model).table
    known = np.isin(np.arange(len(masks)), states)
    allowed = known[table.row_state] & masks[table.row_state, table.row_action]
    going_on = np.repeat(allowed, np.diff(table.row_ptr)) & ~table.terminations()
    return not known[table.successor[going_on]].all()
