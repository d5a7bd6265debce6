"""Labels and counts as text for people, whatever a label holds."""

from collections.abc import Sequence


def printable(label: object) -> str:
    """Return a label as one line of text that cannot move a terminal's cursor or recolour it."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def counted(count: int, noun: str, plural: str = "s") -> str:
    """Return text such as ``1 state`` or ``2,000 states``."""
    ending = "" if count == 1 else plural
    return f"{count:,} {noun}{ending}"


def some(labels: Sequence[object], count: int = 5) -> str:
    """List the first few labels."""
    text = ", ".join(map(repr, labels[:count]))
    return f"{text}, ..." if len(labels) > count else text


def short_floats(label: object, digits: int = 10) -> object:
    """Return a label for display, with 0.3 in place of 0.30000000000000004."""
    if isinstance(label, tuple):
        return tuple(short_floats(part, digits) for part in label)
    return float(f"{label:.{digits}g}") if isinstance(label, float) else label


def heading(noun: str, variables: Sequence[str] | None) -> str:
    """Return the title of a column of labels: ``state``, ``stock`` or ``(stock, season)``."""
    if not variables:
        return noun
    return variables[0] if len(variables) == 1 else f"({', '.join(variables)})"
