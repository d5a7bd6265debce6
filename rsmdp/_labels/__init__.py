"""A user's names for states and actions, and how they are shown."""

from rsmdp._labels._display import (
    DataFrame,
    data_frame,
    html_table,
    import_pandas,
    label_array,
    shown_rows,
    unused_name,
    variable_columns,
)
from rsmdp._labels._labels import (
    NUMBER,
    GridLabels,
    Label,
    Labels,
    finder,
    is_index,
    is_numeric,
    natural_order,
    parts_of,
    same_labels,
    unless_default,
    variables_of,
    without_numpy,
)
from rsmdp._labels._matching import UNMATCHED, match_actions, match_states, require_states
from rsmdp._labels._names import Names, PerState, by_label, state_values
from rsmdp._labels._spelling import did_you_mean, look_alike
from rsmdp._labels._text import counted, heading, printable, short_floats, some
