"""The cells of a sweep, and the columns that describe them.

Each cell has an id that hashes its parameters, criterion, measure and options, so a stored row is
recognised in any later sweep that has the same cell.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp.measures import Entropic, Expectation, RiskMeasure, parse_measure
from rsmdp.measures._base import check_measure
from rsmdp.solvers._options import check_count, check_discount, check_tol
from rsmdp.sweeps._models import digest

MAX_CELLS = 10**6

Row = dict[str, Any]

# A skewed reward, whose value tells apart measures made from different functions of one name.
_PROBE = np.array([-1.3, -0.2, 0.4, 0.9]), np.array([0.03, 0.17, 0.5, 0.3])


@dataclass(frozen=True, slots=True)
class Cell:
    """One solve. Cells with the same ``setting`` share a model."""

    id: str
    setting: int
    parameters: dict[str, Any]
    criterion: dict[str, Any]
    measure: RiskMeasure


class Grid:
    """Every combination of parameters, criteria and measures, the measures changing fastest."""

    def __init__(
        self,
        parameters: dict[str, list[Any]],
        criteria: list[dict[str, Any]],
        measures: list[RiskMeasure],
        yardstick: RiskMeasure | None,
    ) -> None:
        count = math.prod(map(len, (*parameters.values(), criteria, measures)))
        if count > MAX_CELLS:
            raise ValueError(f"the sweep has {count:,} cells; the limit is {MAX_CELLS:,}")
        self._parameters = {name: _distinct(values) for name, values in parameters.items()}
        self._criteria, self._measures = _distinct(criteria), _distinct(measures)
        self._yardstick = yardstick
        self.n_settings = math.prod(map(len, self._parameters.values()))
        self.results = result_columns(criterion_name(criteria[0]), yardstick is not None)
        self._fixed = [name for name in ("discount", "horizon") if criteria[0][name] is not None]
        taken = {"criterion", "measure", "yardstick", "cell", *self._fixed, *self.results}
        numbers = dict.fromkeys(name for each in measures for name in _numbers(each))
        self._measure_columns = _unused_names(numbers, "measure_", taken)
        taken |= {"aversion", "gain", "value", "risk"}  # These mean one thing in every sweep.
        self._parameter_columns = _unused_names(parameters, "env_", taken)

    def first_setting(self) -> dict[str, Any]:
        """Return the first value of each parameter."""
        return {name: next(iter(values.values())) for name, values in self._parameters.items()}

    def cells(self, *identity: Any) -> list[Cell]:
        """List the cells. ``identity`` is whatever else their results depend on."""
        cells, identity = [], (*identity, _key(self._yardstick))
        choices = (values.items() for values in self._parameters.values())
        for setting, chosen in enumerate(itertools.product(*choices)):
            keys = [(name, key) for name, (key, _) in zip(self._parameters, chosen, strict=True)]
            values = dict(zip(self._parameters, (value for _, value in chosen), strict=True))
            for criterion_key, criterion in self._criteria.items():
                for measure_key, measure in self._measures.items():
                    name = digest("c", (identity, keys, criterion_key, measure_key))
                    cells.append(Cell(name, setting, values, criterion, measure))
        return cells

    def row(self, cell: Cell, result: Row) -> Row:
        """Return a cell's description, then its result, then its id."""
        numbers = _numbers(cell.measure)
        if type(cell.measure) is Expectation:
            numbers = {"aversion": 0.0}
        return {
            **{self._parameter_columns[name]: _shown(v) for name, v in cell.parameters.items()},
            "criterion": criterion_name(cell.criterion),
            **{name: cell.criterion[name] for name in self._fixed},
            "measure": _text(cell.measure),
            **{column: numbers.get(name) for name, column in self._measure_columns.items()},
            **({} if self._yardstick is None else {"yardstick": _text(self._yardstick)}),
            **{column: result.get(column) for column in self.results},
            "cell": cell.id,
        }


def result_columns(criterion: str, with_risk: bool) -> dict[str, type]:
    """Return the name and type of each column that a solve fills."""
    noun = "gain" if criterion == "average" else "value"
    floats = [noun, "lower", "upper", "mean"] + ["risk"] * with_risk
    floats += [f"min_{noun}", f"max_{noun}"] * (criterion != "static")
    return dict.fromkeys(floats, float) | {
        "converged": bool,
        "iterations": int,
        "seconds": float,
        "policy": str,
        "error": str,
        "model": str,
    }


def criterion_name(criterion: Mapping[str, Any]) -> str:
    """Return ``average``, ``discounted``, ``horizon``, ``total`` or ``static``."""
    if criterion.get("static") or criterion.get("total"):
        return "static" if criterion.get("static") else "total"
    if criterion.get("horizon") is not None:
        return "horizon"
    return "average" if criterion.get("discount") is None else "discounted"


def read_criteria(discount: Any, horizon: Any, total: bool, static: bool) -> list[dict[str, Any]]:
    """Return the arguments of `solve` for each combination of a discount and a horizon."""
    if total and (static or discount is not None or horizon is not None):
        raise ValueError("total=True cannot be combined with a discount, a horizon or static=True")
    if static and discount is None and horizon is None:
        raise ValueError("static=True needs a horizon or a discount")
    discounts: list[Any] = [None]
    horizons: list[Any] = [None]
    if discount is not None:
        finite = horizon is not None
        discounts = [check_discount(b, allow_one=finite) for b in listed(discount, "discount")]
    if horizon is not None:
        horizons = [check_count(each, "horizon", 0) for each in listed(horizon, "horizon")]
    if len(discounts) * len(horizons) > MAX_CELLS:
        raise ValueError(f"the discounts and horizons make more than {MAX_CELLS:,} cells")
    flags = {"total": bool(total), "static": bool(static)}
    return [{"discount": b, "horizon": h, **flags} for b in discounts for h in horizons]


def read_options(
    criterion: str, tol: Any, method: Any, max_iterations: Any, resolution: Any
) -> dict[str, Any]:
    """Return the solver options that were given, refusing those that every cell would."""
    options: dict[str, Any] = {} if tol is None else {"tol": check_tol(tol)}
    if method is not None:
        if criterion != "average":
            raise ValueError(f"method= applies to the long-run average only, not to {criterion}")
        if method not in ("auto", "rvi", "policy_iteration"):
            raise ValueError(f"method must be 'auto', 'rvi' or 'policy_iteration', not {method!r}")
        options["method"] = method
    if max_iterations is not None:
        if criterion in ("horizon", "static"):
            raise ValueError(f"max_iterations does not apply to the {criterion} criterion")
        options["max_iterations"] = check_count(max_iterations, "max_iterations", 1)
    if resolution is not None:
        if criterion != "static":
            raise ValueError("resolution applies only with static=True")
        options["resolution"] = check_count(resolution, "resolution", 1)
    return options


def read_measures(measures: Any, aversions: Any) -> list[RiskMeasure]:
    """Return the given measures, then an entropic one for each aversion."""
    if measures is None and aversions is None:
        return [Expectation()]
    given = [] if measures is None else listed(measures, "measures")
    if any(isinstance(each, int | float) for each in given):
        raise ValueError("measures holds a bare number; pass aversions=[...] for entropic measures")
    levels = [] if aversions is None else listed(aversions, "aversions")
    return [*map(read_measure, given), *(Entropic(aversion=each) for each in levels)]


def read_measure(measure: Any) -> RiskMeasure:
    """Return a measure, given as itself or as text."""
    return parse_measure(measure) if isinstance(measure, str) else check_measure(measure)


def read_parameters(parameters: Any) -> dict[str, list[Any]]:
    """Return the values to try for each parameter."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise ValueError(
            f"parameters must map names to values, as in {{'capacity': [10, 20]}}, not "
            f"{parameters!r:.60}"
        )
    return {name: listed(values, f"parameters[{name!r}]") for name, values in parameters.items()}


def listed(values: Any, name: str) -> list[Any]:
    """Return the items of a collection, or a single value as a list of one."""
    if isinstance(values, np.ndarray) and not values.ndim:
        values = values.item()
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        values = [values]
    elif isinstance(values, set | frozenset):
        values = sorted(
            values, key=lambda v: (v, "") if isinstance(v, int | float) else (0, repr(v))
        )
    too_many = isinstance(values, Sized) and len(values) > MAX_CELLS
    items = [] if too_many else list(itertools.islice(values, MAX_CELLS + 1))
    if too_many or len(items) > MAX_CELLS:
        raise ValueError(f"{name} has more than {MAX_CELLS:,} values, the limit for a sweep")
    if not items:
        raise ValueError(f"{name} is empty; expected at least one value")
    return [each.item() if isinstance(each, np.generic) else each for each in items]


def _distinct(values: list[Any]) -> dict[str, Any]:
    """Key the values by text. Repeats are dropped; different values that read alike are kept."""
    result: dict[str, Any] = {}
    for value in values:
        key = _key(value)
        while key in result and not _same(result[key], value):
            key += "'"
        result.setdefault(key, value)
    return result


def _same(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(np.array(first, object), np.array(second, object))


def _key(value: Any) -> str:
    """Return text that identifies a value in any process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_key, value))}]"
    text = _text(value)
    if isinstance(value, RiskMeasure):
        if value._custom:  # Its repr may leave out its parameters.
            return f"{text} {sorted(_numbers(value).items())}"
        if len(_numbers(value)) < len(value._parameters()):
            try:
                return f"{text} {value.value(*_PROBE):.9g}"
            except Exception:  # Its cells will record the trouble.
                return text
    return text


def _text(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _shown(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray | Sequence):
        return _key(value)
    return getattr(value, "__name__", None) or _text(value)


def _numbers(measure: RiskMeasure) -> dict[str, Any]:
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in measure._parameters().items()
        if isinstance(value, int | float | np.integer | np.floating)
    }


def _unused_names(names: Iterable[str], prefix: str, taken: set[str]) -> dict[str, str]:
    """Give each name a column, with ``prefix`` if it is taken, and add the columns to ``taken``."""
    columns = {}
    for name in names:
        column = name
        while column in taken:
            column = prefix + column
        taken.add(column)
        columns[name] = column
    return columns
