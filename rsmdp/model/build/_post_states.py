"""The post-decision states of `MDP.from_stages`: the distinct values that ``decide`` returns."""

from collections.abc import Mapping

import numpy as np

from rsmdp._core import Bools, DistinctKeys, Floats, Ints, ModelError
from rsmdp.model.build._dynamics import VARIABLE_VALUES, broadcastable
from rsmdp.model.build._evaluation import Rows
from rsmdp.model.build._variables import Grid, Values

# Values are compared as floats, which hold every whole number up to this.
_LARGEST_EXACT = 2**53


def post_values(returned: object, states: Grid) -> Mapping[str, object]:
    """Return the post-decision variables by name. A lone state variable may go without it."""
    if isinstance(returned, Mapping):
        if all(isinstance(name, str) for name in returned):
            return returned
    elif len(states.names) == 1 and not isinstance(returned, tuple):
        return {states.names[0]: returned}
    raise ModelError(
        "decide must return the post-decision state by name, as in ({'stock': s.stock + a.order}, "
        f"reward), but it returned {returned!r:.60}"
    )


class _PostVariable:
    """Turns the values of one variable into floats that tell them apart, and back."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._dtype: np.dtype = np.dtype(bool)  # Wide enough for all the numbers so far.
        self._is_text: bool | None = None
        self._codes: dict[str, int] = {}

    def encode(self, rows: Rows, returned: object, goes_on: Bools) -> Floats:
        """Check the values of the rows whose process ``goes_on``, and return their floats."""
        subject = f"the post-decision {self.name}"
        values = broadcastable(rows.describe(subject), returned, rows.shape, VARIABLE_VALUES)
        is_text = values.dtype.kind in "UO"
        if self._is_text not in (None, is_text):
            raise ModelError(f"decide: {subject} is text in some states and numbers in others")
        self._is_text = is_text
        if is_text:
            return self._encode_text(rows, values, subject)

        self._dtype = np.result_type(self._dtype, values.dtype)
        numbers = values.astype(float) + 0.0  # Adding 0 turns −0.0 into 0.0.
        limit = np.inf if values.dtype.kind == "f" else _LARGEST_EXACT
        faulty = rows.first(~(np.abs(numbers) < limit) & goes_on)
        if faulty is not None:
            raise rows.error(
                faulty,
                f"{subject} is {rows.entry(values, faulty)!r}; expected a finite number, below "
                "2⁵³ if it is whole. If the action makes no sense there, make it unavailable",
            )
        return numbers

    def _encode_text(self, rows: Rows, values: np.ndarray, subject: str) -> Floats:
        if values.dtype.kind == "O":
            faulty = rows.first(np.array([not isinstance(each, str) for each in values]))
            if faulty is not None:
                found = rows.entry(values, faulty)
                raise rows.error(faulty, f"{subject} is {found!r:.60}; expected numbers, or text")
        distinct, places = np.unique(values.astype(str), return_inverse=True)
        codes = [self._codes.setdefault(text, len(self._codes)) for text in distinct.tolist()]
        return np.array(codes, float)[places]

    def decode(self, numbers: Floats) -> np.ndarray:
        if self._is_text:
            return np.array(list(self._codes))[numbers.astype(int)]
        return numbers.astype(self._dtype)


class PostStates:
    """Numbers the post-decision states in the order in which rows lead to them."""

    def __init__(self) -> None:
        self._variables: list[_PostVariable] = []
        self._distinct: DistinctKeys | None = None

    def __len__(self) -> int:
        return 0 if self._distinct is None else self._distinct.count

    def number(self, rows: Rows, returned: object, goes_on: Bools) -> Ints:
        """Return the post-decision state of each of the rows whose process ``goes_on``."""
        by_name = post_values(returned, rows.dynamics.states)
        if self._distinct is None:
            self._variables = [_PostVariable(name) for name in by_name]
            self._distinct = DistinctKeys(len(by_name))
        names = [variable.name for variable in self._variables]
        if by_name.keys() != set(names):
            raise ModelError(
                f"decide must return the same variables each time, but it returned "
                f"({', '.join(names)}) and then ({', '.join(by_name)})"
            )

        keys = np.empty((len(rows.state), len(names)))
        for column, variable in enumerate(self._variables):
            keys[:, column] = variable.encode(rows, by_name[variable.name], goes_on)
        if not goes_on.all():
            keys = keys[goes_on]
        return self._distinct.number(keys.view(np.uint64))

    def values_at(self, numbers: Ints) -> Values:
        """Return new arrays of the variables' values, in the shape of ``numbers``."""
        assert self._distinct is not None
        keys = self._distinct.keys.view(float)
        arrays = {
            variable.name: variable.decode(keys[numbers, column])
            for column, variable in enumerate(self._variables)
        }
        return Values(**arrays)
