"""Errors as one line for a terminal, with the library's advice given in terms of flags."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress

# Each pattern in a message, and what takes its place. They are applied in this order.
_AS_FLAGS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"\b(normalize|total|static|minimize)=True\b", r"--\1"),
    (r"\bstrict=False\b", "--no-strict"),
    (r"\bmax_iterations=", "--max-iterations "),
    (r"\bmax_iterations\b", "--max-iterations"),
    (r"\b(encoding|method|duration)=['\"]([\w-]+)['\"]", r"--\1 \2"),
    (r"(?<![('\w/-])(rewards?|target|columns|axes|idoutcome|decimal)=(?= |$)", r"--\1"),
    (r"\baxes='(\w+), (\w+), (\w+)'", r"--axes \1,\2,\3"),
    (r"columns=\{'(\w+)': '([^']*)'\}", r"--columns \1=\2"),
    (r"needs a horizon or a discount", "needs --horizon or --discount"),
    (r"\bat_least=(?= |$)|\bat_least\b(?!=)", "--at-least"),
    (r"\b(risk_limit|least_risk|mean_at_least)\b", lambda match: "--" + match[1].replace("_", "-")),
    # After a bracket or a quote, these words belong to a call or to the user's own text.
    (r"(?<![('\w/-])(decimal|idoutcome|discount|horizon|tol|resolution)=", r"--\1 "),
    (r"(?<![('\w/-])(tol|resolution)\b(?!['/]|\.\w)", r"--\1"),
    (r"^(discount|horizon|method)(?= must| does not)", r"--\1"),
    (r"\bsolve_average\b", "the long-run average"),
    (r"\bsolve_total\b", "--total"),
    (r"\bsolve_static\b", "--static"),
    (r"\bsolve_horizon\b", "--horizon"),
    (r"\bsolve_discounted\b", "--discount"),
    (r"\bUse (fickle_passenger=\w+)", r"Use --arg \1"),
    (r"\x1b\[[\d;]*m|WARN: ", ""),  # Gymnasium colours its warnings.
)


def describe(error: BaseException | str) -> str:
    """Say what went wrong."""
    from rsmdp._core import ConvergenceError

    if isinstance(error, MemoryError):
        return "out of memory; try a smaller model or a shorter --horizon"
    if isinstance(error, OSError) and error.strerror:
        place = "" if error.filename is None else f"{error.filename}: "
        return place + error.strerror[0].lower() + error.strerror[1:]
    text = str(error)
    for pattern, replacement in _AS_FLAGS:
        text = re.sub(pattern, replacement, text)
    if isinstance(error, str | Warning | ValueError | OSError | ConvergenceError | ImportError):
        return text
    return f"unexpected {type(error).__name__}: {text}. Set RSMDP_TRACEBACK=1 to see where"


def complain(message: str) -> None:
    """Print one line on standard error."""
    from rsmdp._labels import printable

    with suppress(OSError):
        if sys.stderr:
            print("rsmdp:", printable(re.sub(r"\s*\n\s*", " ", message)), file=sys.stderr)
