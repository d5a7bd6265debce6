"""How states and actions are called in messages."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from rsmdp._core._segments import segment_of
from rsmdp._core._table import Table

Labels = Sequence[Hashable]


@dataclass(frozen=True)
class Names:
    """How a model's states and actions are called in messages."""

    states: Labels
    actions: Labels

    def state(self, state: int) -> str:
        return f"state {self.states[state]!r}"

    def pair(self, state: int, action: int) -> str:
        return f"{self.state(state)}, action {self.actions[action]!r}"

    def row(self, table: Table, row: int) -> str:
        return self.pair(segment_of(table.state_ptr, row), int(table.row_action[row]))
