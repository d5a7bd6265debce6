"""Measures from text such as ``es:0.05``, for command lines and configuration files."""

import difflib
import functools
import inspect
import re
from typing import cast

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
_NAMES: dict[type[RiskMeasure], tuple[str, ...]] = {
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

    Returns:
        The measure. Every function that takes a measure also takes its text.

    Raises:
        ValueError: The name is unknown, or a parameter is missing, unknown or out of range.

    Examples:
        >>> import rsmdp
        >>> rsmdp.parse_measure("es:5%")
        ExpectedShortfall(tail=0.05)
        >>> rsmdp.parse_measure("mean-es:1/4,weight=0.5")
        MeanES(tail=0.25, weight=0.5)
    """
    if not isinstance(text, str):
        raise ValueError(f"expected text such as 'entropic:0.5', found {text!r}")
    call = re.fullmatch(r"\s*([\w -]+)\((.*)\)\s*", text)
    if call:
        name, listed = call.groups()
    else:
        name, _, listed = text.partition(":")

    kind = _class_named(name, text)
    arguments = _read_arguments(kind, listed, text)
    try:
        return kind(**arguments)
    except ValueError as error:
        raise ValueError(f"in the risk measure {text!r}, {error}") from None


def _class_named(name: str, text: str) -> type[RiskMeasure]:
    """Return the class that has this name, or raise with the nearest name and all the choices."""
    known = {}
    for kind, aliases in _NAMES.items():
        for alias in (*aliases, kind.__name__):
            known[_simplified(alias)] = kind
    name = _simplified(name)
    if name in known:
        return known[name]

    leading_letters = re.split("[^a-z]", name)[0]
    close = difflib.get_close_matches(leading_letters, known, n=1)
    choices = ", ".join(map(_usage, _NAMES))
    advice = f"the choices are {choices}"
    if close:
        advice = f"did you mean {_usage(known[close[0]])}? The choices are {choices}"
    raise ValueError(f"unknown risk measure {text!r}; {advice}")


def _read_arguments(kind: type[RiskMeasure], listed: str, text: str) -> dict[str, float]:
    """Read ``listed``, the part of ``text`` that holds the parameters, as keyword arguments."""
    is_required = _parameters(cast(type, kind))
    parts = re.split("[,:]", listed.replace("−", "-")) if listed.strip() else []
    problem = f"the risk measure {text!r} should be written {_usage(kind)}"
    if len(parts) > len(is_required):
        hint = ", with a decimal point in numbers" if is_required else ""
        raise ValueError(problem + hint)

    arguments: dict[str, float] = {}
    for name_by_position, part in zip(is_required, parts, strict=False):
        keyword, _, number = part.rpartition("=")
        name = keyword.strip().lower() or name_by_position
        if name in arguments or name not in is_required:
            raise ValueError(problem)
        try:
            arguments[name] = parse_number(number)
        except ValueError:
            raise ValueError(f"{problem}; {number.strip()!r} is not a number") from None

    if any(required and name not in arguments for name, required in is_required.items()):
        raise ValueError(problem)
    return arguments


@functools.lru_cache(maxsize=1024)
def _simplified(name: str) -> str:
    """Drop the case, spaces, dashes and underscores of a name."""
    return re.sub(r"[\s_–-]", "", name.lower())


@functools.cache
def _parameters(kind: type) -> dict[str, bool]:
    """Return the names of a measure's parameters, in order, and whether each is required."""
    parameters = inspect.signature(kind).parameters
    return {name: each.default is each.empty for name, each in parameters.items()}


def _usage(kind: type[RiskMeasure]) -> str:
    """Return how a measure is written, such as ``mean-semideviation:WEIGHT[,ORDER]``."""
    usage = _NAMES[kind][0]
    separator = ":"
    for name, required in _parameters(cast(type, kind)).items():
        part = separator + name.upper()
        usage += part if required else f"[{part}]"
        separator = ","
    return usage


#: What a solver takes as its measure. None is the expectation.
MeasureLike = RiskMeasure | str | None


def as_measure(measure: MeasureLike) -> RiskMeasure:
    """Return a measure that is given as itself, or as text."""
    return parse_measure(measure) if isinstance(measure, str) else check_measure(measure)
