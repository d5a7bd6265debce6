"""Measures from text such as ``es:0.05``, for command lines and configuration files."""

import dataclasses
import difflib
import re
from typing import Any

from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._checks import check_measure
from rsmdp.measures._combinations import MeanES
from rsmdp.measures._distortions import (
    ExponentialDistortion,
    MaxMinVar,
    MaxVar,
    MinMaxVar,
    MinVar,
    ProportionalHazard,
)
from rsmdp.measures._entropic import Entropic
from rsmdp.measures._evar import EVaR
from rsmdp.measures._expectile import Expectile
from rsmdp.measures._input import parse_number
from rsmdp.measures._moments import Expectation, MeanSemideviation, MeanVariance
from rsmdp.measures._quantiles import ExpectedShortfall, ValueAtRisk, WorstCase

# Each class has its usual name first. The class's own name is accepted too.
_NAMES: dict[Any, tuple[str, ...]] = {
    Expectation: ("mean", "expectation", "neutral"),
    WorstCase: ("worst",),
    Entropic: ("entropic", "erm"),
    ValueAtRisk: ("var",),
    ExpectedShortfall: ("es", "cvar", "avar"),
    EVaR: ("evar",),
    Expectile: ("expectile",),
    MeanES: ("mean-es", "mean-cvar"),
    MeanSemideviation: ("mean-semideviation", "semideviation"),
    MeanVariance: ("mean-variance",),
    ProportionalHazard: ("proportional-hazard", "ph"),
    ExponentialDistortion: ("exponential-distortion",),
    MinVar: ("minvar",),
    MaxVar: ("maxvar",),
    MaxMinVar: ("maxminvar",),
    MinMaxVar: ("minmaxvar",),
}


def parse_measure(text: str) -> RiskMeasure:
    """Return the measure written as ``NAME`` or ``NAME:PARAMETER,...``.

    A parameter is a decimal, a fraction or a percentage, optionally after its name and ``=``. A
    measure's ``repr`` is read too.

    >>> parse_measure("es:5%")
    ExpectedShortfall(tail=0.05)
    >>> parse_measure("mean-es:1/4,weight=0.5")
    MeanES(tail=0.25, weight=0.5)
    """
    if not isinstance(text, str):
        raise ValueError(f"expected text such as 'entropic:0.5', found {text!r}")
    call = re.fullmatch(r"\s*([\w -]+)\((.*)\)\s*", text)
    name, rest = call.groups() if call else text.partition(":")[::2]
    kind = _find(name, text)
    fields = _fields(kind)
    parts = re.split("[,:]", rest.replace("−", "-")) if rest.strip() else []
    problem = f"the risk measure {text!r} should be written {_usage(kind)}"
    if len(parts) > len(fields):
        raise ValueError(problem + (", with a decimal point in numbers" if fields else ""))
    arguments: dict[str, float] = {}
    for field, part in zip(fields, parts, strict=False):
        key, _, number = part.rpartition("=")
        key = key.strip().lower() or field.name
        if key in arguments or key not in (other.name for other in fields):
            raise ValueError(problem)
        try:
            arguments[key] = parse_number(number)
        except ValueError:
            raise ValueError(f"{problem}; {number.strip()!r} is not a number") from None
    if any(f.name not in arguments and f.default is dataclasses.MISSING for f in fields):
        raise ValueError(problem)
    try:
        return kind(**arguments)
    except ValueError as error:
        raise ValueError(f"in the risk measure {text!r}, {error}") from None


def _find(name: str, text: str) -> Any:
    known = {
        _plain(alias): kind for kind, names in _NAMES.items() for alias in (*names, kind.__name__)
    }
    if _plain(name) in known:
        return known[_plain(name)]
    word = re.match("[a-z]*", _plain(name))[0]  # type: ignore[index]
    close = difflib.get_close_matches(word, known, n=1)
    suggestion = f"did you mean {_usage(known[close[0]])}? " if close else ""
    raise ValueError(
        f"unknown risk measure {text!r}; {suggestion}{'The' if close else 'the'} choices are "
        + ", ".join(map(_usage, _NAMES))
    )


def _plain(name: str) -> str:
    return re.sub(r"[\s_–-]", "", name.lower())


def _fields(kind: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if field.init]


def _usage(kind: Any) -> str:
    usage = _NAMES[kind][0]
    for position, field in enumerate(_fields(kind)):
        part = f"{',' if position else ':'}{field.name.upper()}"
        usage += part if field.default is dataclasses.MISSING else f"[{part}]"
    return usage


#: What a solver takes as its measure. None is the expectation.
MeasureLike = RiskMeasure | str | None


def as_measure(measure: MeasureLike) -> RiskMeasure:
    """Return a measure that is given as itself, or as text."""
    return parse_measure(measure) if isinstance(measure, str) else check_measure(measure)
