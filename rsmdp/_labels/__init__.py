"""A user's names for states and actions, and how they are shown."""

from rsmdp._labels._display import (
    data_frame,
    heading,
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
    did_you_mean,
    finder,
    is_index,
    is_numeric,
    look_alike,
    natural_order,
    parts_of,
    same_labels,
    short_floats,
    some,
    unless_default,
    variables_of,
    without_numpy,
)
from rsmdp._labels._names import Names, by_label, state_values
from rsmdp._labels._text import counted, printable
