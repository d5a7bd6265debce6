"""The cells of a sweep, and the columns that describe them.

Each cell has an id that hashes its parameters, criterion, measure and options, so a stored row is
recognised in any later sweep that has the same cell.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from rsmdp._core import check_count, check_number, check_tol, internals
from rsmdp.measures import Entropic, Expectation, MeasureLike, RiskMeasure, as_measure
from rsmdp.model import KullbackLeibler, TotalVariation
from rsmdp.solvers import Criterion, Option, check_method, criterion_for
from rsmdp.sweeps._models import Ball, Parameter, digest
from rsmdp.sweeps._snapping import snapped

MAX_CELLS = 10**6

#: A row of the results by column. Its entries are numbers, text or None.
Row: TypeAlias = dict[str, Any]

Value = TypeVar("Value")

# A skewed reward, whose value tells apart measures made from different functions of one name.
_PROBE = np.array([-1.3, -0.2, 0.4, 0.9]), np.array([0.03, 0.17, 0.5, 0.3])


@dataclass(frozen=True, slots=True)
class Cell:
    """One solve. Cells with the same ``setting`` share a model; ``flags`` are those of `solve`."""

    id: str
    setting: int
    parameters: dict[str, Parameter]
    flags: dict[str, Option]
    measure: RiskMeasure


class Grid:
    """Every combination of parameters, criteria and measures, the measures changing fastest."""

    def __init__(
        self,
        parameters: dict[str, list[Parameter]],
        criteria: list[dict[str, Option]],
        measures: list[RiskMeasure],
        yardstick: RiskMeasure | None,
    ) -> None:
        count = math.prod(map(len, (*parameters.values(), criteria, measures)))
        if count > MAX_CELLS:
            raise ValueError(
                f"the sweep has {count:,} cells; the limit is {MAX_CELLS:,}. A cell is one "
                "combination of the values, so list fewer"
            )
        self._parameters = {name: _distinct(values) for name, values in parameters.items()}
        self._criteria = _distinct(criteria)
        self._measures = _distinct(measures)
        self.yardstick = yardstick
        self.n_settings = math.prod(map(len, self._parameters.values()))
        self._kind = criterion_for(**criteria[0])
        self._criterion_name = self._kind.name
        self._minimize = False
        self.results = result_columns(self._kind, yardstick is not None)
        self._fixed = [name for name in ("discount", "horizon") if criteria[0][name] is not None]
        taken = {"criterion", "measure", "yardstick", "cell", *self._fixed, *self.results}
        numbers = dict.fromkeys(name for each in measures for name in _numbers(each))
        self._measure_columns = _unused_names(numbers, "measure_", taken)
        taken |= {"aversion", "gain", "value", "risk"}  # These mean one thing in every sweep.
        self._parameter_columns = _unused_names(parameters, "env_", taken)

    def snap(self, rows: Iterable[dict[str, str]]) -> None:
        """Adopt the values of stored rows wherever they differ from the grid's only by rounding."""
        stored: dict[str, set[str]] = defaultdict(set)
        for row in rows:
            for column in (*self._parameter_columns.values(), "discount", "yardstick"):
                stored[column].add(row.get(column, ""))
            numbers = (row.get(column, "") for column in self._measure_columns.values())
            stored["measure"].add(" ".join([row.get("measure", ""), *numbers]))
        if not stored:
            return

        def measure_text(measure: RiskMeasure) -> str:  # Its repr may leave out its parameters.
            numbers = _numbers(measure)
            texts = (str(numbers.get(name, "")) for name in self._measure_columns)
            return " ".join([_text(measure), *texts])

        for name, column in self._parameter_columns.items():
            values = snapped([*self._parameters[name].values()], stored[column], _parameter_text)
            self._parameters[name] = _distinct(values)
        criteria = [*self._criteria.values()]
        discounts = snapped([each["discount"] for each in criteria], stored["discount"], str, 1.0)
        self._criteria = _distinct(
            [each | {"discount": new} for each, new in zip(criteria, discounts, strict=True)]
        )
        measures = snapped([*self._measures.values()], stored["measure"], measure_text)
        self._measures = _distinct(measures)
        (self.yardstick,) = snapped([self.yardstick], stored["yardstick"], _text)

    def describe_as(self, criterion: str, minimize: bool) -> None:
        """Note the criterion's name for the models at hand, and whether they are of costs."""
        self._criterion_name = criterion
        self._minimize = minimize

    def show_any_costs(self) -> None:
        """Add a column for the cost, if the models are known to have one."""
        if self._minimize and "cost" not in (*self._parameter_columns.values(), *self.results):
            columns = list(self.results.items())
            columns.insert(list(self.results).index("converged"), ("cost", float))
            self.results = dict(columns)

    def first_setting(self) -> dict[str, Parameter]:
        """Return the first value of each parameter."""
        return {name: next(iter(values.values())) for name, values in self._parameters.items()}

    def cells(self, *identity: object) -> list[Cell]:
        """List the cells. ``identity`` is whatever else their results depend on."""
        cells = []
        identity = (*identity, _key(self.yardstick))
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
        if isinstance(cell.measure, Expectation):
            numbers = {"aversion": 0.0}
        value = result.get(self._kind.noun)
        if value is not None:
            result = result | {"cost": 0.0 - value}
        return {
            **{self._parameter_columns[name]: _shown(v) for name, v in cell.parameters.items()},
            "criterion": self._criterion_name,
            **{name: cell.flags[name] for name in self._fixed},
            "measure": _text(cell.measure),
            **{column: numbers.get(name) for name, column in self._measure_columns.items()},
            **({} if self.yardstick is None else {"yardstick": _text(self.yardstick)}),
            **{column: result.get(column) for column in self.results},
            "cell": cell.id,
        }


def result_columns(criterion: Criterion, with_risk: bool) -> dict[str, type]:
    """Return the name and type of each column that a solve fills."""
    noun = criterion.noun
    floats = [noun, "lower", "upper", "mean"]
    if with_risk:
        floats.append("risk")
    if criterion.by_state:
        floats += [f"min_{noun}", f"max_{noun}"]
    floats.append("start_value")
    return dict.fromkeys(floats, float) | {
        "converged": bool,
        "iterations": int,
        "seconds": float,
        "policy": str,
        "error": str,
        "model": str,
    }


def read_criteria(
    discount: float | Iterable[float] | None,
    horizon: int | Iterable[int] | None,
    total: bool,
    static: bool,
) -> list[dict[str, Option]]:
    """Return the flags of `solve` for each combination of a discount and a horizon."""
    discounts = listed(discount, "discount")
    horizons = listed(horizon, "horizon")
    if len(discounts) * len(horizons) > MAX_CELLS:
        raise ValueError(f"the discounts and horizons make more than {MAX_CELLS:,} cells")

    criteria = []
    for one_discount, one_horizon in itertools.product(discounts, horizons):
        checked = criterion_for(one_discount, one_horizon, bool(total), bool(static)).flags
        criteria.append(
            {
                "discount": None if one_discount is None else checked["discount"],
                "horizon": None if one_horizon is None else checked["horizon"],
                "total": bool(total),
                "static": bool(static),
            }
        )
    return criteria


def read_options(criterion: Criterion, **given: Option) -> dict[str, Option]:
    """Return the solver options that are not None, refusing those that every cell would."""
    options = {name: value for name, value in given.items() if value is not None}
    criterion.check_options(options)
    return {name: _checked_option(name, value) for name, value in options.items()}


def _checked_option(name: str, value: Option) -> float | str:
    if name == "tol":
        return check_tol(value)
    if name == "method":
        return check_method(value)
    return check_count(name, value, 1)


def read_measures(
    measures: MeasureLike | Iterable[MeasureLike], aversions: float | Iterable[float] | None
) -> list[RiskMeasure]:
    """Return the given measures, then an entropic one for each aversion."""
    if measures is None and aversions is None:
        return [Expectation()]
    given = [] if measures is None else listed(measures, "measures")
    if any(isinstance(each, int | float) for each in given):
        raise ValueError("measures holds a bare number; pass aversions=[...] for entropic measures")
    levels = [] if aversions is None else listed(aversions, "aversions")
    return [*map(as_measure, given), *(Entropic(aversion=each) for each in levels)]


def read_parameters(parameters: object) -> dict[str, list[Parameter]]:
    """Return the values to try for each parameter."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise ValueError(
            f"parameters must map names to values, as in {{'capacity': [10, 20]}}, not "
            f"{parameters!r:.60}"
        )
    return {name: listed(values, f"parameters[{name!r}]") for name, values in parameters.items()}


def read_radii(
    radii: object, ball: Ball, optimistic: bool, parameters: Mapping[str, object]
) -> dict[str, list[float]]:
    """Return the radii as one more parameter."""
    if ball not in (TotalVariation, KullbackLeibler):
        raise ValueError(
            f"ball must be the class TotalVariation or KullbackLeibler, not {ball!r:.60}"
        )
    if radii is None:
        if optimistic or ball is not TotalVariation:
            raise ValueError(
                "ball and optimistic go with radii; pass radii=[...] too, or leave them out"
            )
        return {}
    if "radius" in parameters:
        raise ValueError("radii fills the column radius, so no parameter can have that name")
    return {
        "radius": [check_number("a radius", each, 0, ends="[)") for each in listed(radii, "radii")]
    }


def listed(values: Parameter, name: str) -> list[Parameter]:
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


def _distinct(values: list[Value]) -> dict[str, Value]:
    """Key the values by text. Repeats are dropped; different values that read alike are kept."""
    result: dict[str, Value] = {}
    for value in values:
        key = _key(value)
        while key in result and not _same(result[key], value):
            key += "'"
        result.setdefault(key, value)
    return result


def _same(first: object, second: object) -> bool:
    return first is second or np.array_equal(np.array(first, object), np.array(second, object))


def _key(value: object) -> str:
    """Return text that identifies a value in any process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_key, value))}]"
    return _measure_key(value) if isinstance(value, RiskMeasure) else _text(value)


def _measure_key(measure: RiskMeasure) -> str:
    text = _text(measure)
    numbers = _numbers(measure)
    if internals(measure).custom:  # Its repr may leave out its parameters.
        return f"{text} {sorted(numbers.items())}"
    if len(numbers) == len(internals(measure).parameters()):
        return text
    try:
        return f"{text} {measure.value(*_PROBE):.9g}"
    except Exception:  # Its cells will record the trouble.
        return text


def _text(value: object) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _shown(value: object) -> int | float | str | None:
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray | Sequence):
        return _key(value)
    return getattr(value, "__name__", None) or _text(value)


def _parameter_text(value: object) -> str:
    return str(_shown(value))


def _numbers(measure: RiskMeasure) -> dict[str, float]:
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in internals(measure).parameters().items()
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
