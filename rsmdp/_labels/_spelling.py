"""Find the label that a user probably meant, for an error message."""

import difflib
import re
from collections.abc import Hashable, Iterable

from rsmdp._labels._labels import GridLabels, Labels

# Comparing more labels than this, or more characters of each, would delay the error.
_MOST_LABELS = 5000
_MOST_CHARACTERS = 100
# On difflib's scale from 0 to 1. It lets one letter in four be wrong.
_LEAST_SIMILARITY = 0.75


def look_alike(label: Hashable, known: Iterable[Hashable]) -> str | None:
    """Return another label that differs from this text only in case, spaces or punctuation."""
    if not isinstance(label, str):
        return None
    essentials = _essentials(label)
    if not essentials:
        return None
    for other in known:
        if isinstance(other, str) and other != label and _essentials(other) == essentials:
            return other
    return None


def _essentials(text: str) -> tuple[str, ...]:
    """Return the letters and digits, and then each number: 1.5, 15 and -15 must be unlike."""
    characters = re.sub(r"[\W_]", "", text.casefold())
    if not characters:
        return ()
    without_hyphens = re.sub(r"(?<=\w)-", " ", text)
    return (characters, *re.findall(r"-?\d+", without_hyphens))


def did_you_mean(label: Hashable, known: Labels) -> str:
    """Point to a label that differs by a slip of spelling, and not by its number."""
    if isinstance(known, range | GridLabels):
        return ""
    alike = look_alike(label, known)
    if alike is not None:
        return f" (did you mean {alike!r:.60}? They differ only in case or punctuation)"

    numbers = re.findall(r"\d+", str(label))
    candidates = {}
    for other in known[:_MOST_LABELS]:
        if isinstance(other, str) and other != label and re.findall(r"\d+", other) == numbers:
            candidates[other.lower()[:_MOST_CHARACTERS]] = other
    text = str(label).lower()[:_MOST_CHARACTERS]
    closest = difflib.get_close_matches(text, candidates, n=1, cutoff=_LEAST_SIMILARITY)
    return f" (did you mean {candidates[closest[0]]!r:.60}?)" if closest else ""
