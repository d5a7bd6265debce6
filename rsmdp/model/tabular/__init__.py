"""A model as named columns with one outcome in each row: data frames and CSV files."""

from rsmdp.model.tabular._frames import (
    frame_arguments,
    has_durations,
    outcome_frame,
    outcome_html,
    outcome_table,
)
from rsmdp.model.tabular._roles import (
    LABELLED,
    REQUIRED,
    ByOutcome,
    ColumnMapping,
    Columns,
    expected,
)
from rsmdp.model.tabular._set_columns import (
    from_set_columns,
    set_columns,
    weights_of_intervals,
    with_set_columns,
)
from rsmdp.model.tabular._terminal import build_with_terminal_states
from rsmdp.model.tabular._titles import JUMP_PROBABILITY, NOMINAL
