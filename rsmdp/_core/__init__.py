"""What every layer shares: validation, segments of arrays, graphs, rounding, kernels, threads."""

from rsmdp._core._ambiguity import INTERVALS, KULLBACK_LEIBLER, TOTAL_VARIATION, Ambiguity
from rsmdp._core._atomic import FilePath, atomic_write, check_arguments, check_writable
from rsmdp._core._components import find_components, ordered_components, search_space
from rsmdp._core._display import (
    data_frame,
    heading,
    html_table,
    import_pandas,
    label_array,
    shown_rows,
    unused_name,
    variable_columns,
)
from rsmdp._core._env_copy import EnvCopy, Step, private_copy
from rsmdp._core._errors import ConvergenceError, InfeasibleError, ModelError, warn
from rsmdp._core._graph import Graph
from rsmdp._core._jit import (
    inlined_kernel,
    inner_kernel,
    kernel,
    lean_kernel,
    prefetch,
    summing_kernel,
)
from rsmdp._core._labels import (
    NUMBER,
    GridLabels,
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
from rsmdp._core._names import Names, by_label, state_values
from rsmdp._core._progress import progress_bar
from rsmdp._core._rounding import EPS, difference
from rsmdp._core._segments import (
    compact_labels,
    first_least,
    frozen,
    gather,
    gather_ranges,
    owners,
    pointers,
    scattered,
    segment_of,
)
from rsmdp._core._table import MAX_ACTIONS, MAX_OUTCOMES, Arrays, Table
from rsmdp._core._text import counted, decode, looks_binary, printable
from rsmdp._core._threads import get_num_threads, in_balanced_blocks, in_blocks, set_num_threads
from rsmdp._core._types import Bools, Floats, Ints
from rsmdp._core._validation import (
    SUM_TOLERANCE,
    bad_probability,
    check_count,
    check_discount,
    check_indices,
    check_number,
    check_seed,
    check_tol,
    finite_array,
    real_array,
    refuse_entries,
    vector,
)
from rsmdp._core._wrappers import TRANSPARENT, definer, first_index, layers_of, leaves_alone
