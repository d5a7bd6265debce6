"""Text for people, whatever a label holds."""


def printable(label: object) -> str:
    """Return a label as one line of text that cannot move a terminal's cursor or recolour it."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def counted(count: int, noun: str, plural: str = "s") -> str:
    """Return text such as ``1 state`` or ``2,000 states``."""
    return f"{count:,} {noun}{plural * (count != 1)}"
