"""What every layer shares: arrays, graphs, rounding, compilation, threads, checks of arguments."""

from rsmdp._core._ambiguity import INTERVALS, KULLBACK_LEIBLER, TOTAL_VARIATION, Ambiguity
from rsmdp._core._components import find_components, ordered_components, search_space
from rsmdp._core._distinct import Bits, DistinctKeys, mixed
from rsmdp._core._errors import ConvergenceError, InfeasibleError, ModelError, warn
from rsmdp._core._graph import Graph, absorbing_states
from rsmdp._core._instructions import Compiler, compiled_as, prefetch
from rsmdp._core._internals import HasInternals, internals
from rsmdp._core._interpreting import check_deadline
from rsmdp._core._jit import (
    allocating_inner_kernel,
    expect_work,
    inlined_kernel,
    inner_kernel,
    interpreted_as,
    kernel,
    lean_kernel,
    summing_kernel,
)
from rsmdp._core._last_digits import FAR, LastDigits, steps_between
from rsmdp._core._limits import SURELY_FITS, local_cores, local_memory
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
    take_into,
)
from rsmdp._core._shared import SharedTable, add_rewards
from rsmdp._core._table import MAX_ACTIONS, MAX_OUTCOMES, Arrays, Table
from rsmdp._core._threads import get_num_threads, in_balanced_blocks, in_blocks, set_num_threads
from rsmdp._core._types import Bools, Bounded, Floats, Ints
from rsmdp._core._validation import (
    SUM_TOLERANCE,
    bad_probability,
    check_count,
    check_discount,
    check_indices,
    check_number,
    check_seed,
    check_state_values,
    check_tol,
    finite_array,
    real_array,
    refuse_entries,
    vector,
)
