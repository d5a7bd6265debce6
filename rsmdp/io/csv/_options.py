"""The options of reading CSV, which `read_csv` and `read` share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from rsmdp.io._labels import Start
from rsmdp.io._source import Source, as_utf8, contents
from rsmdp.model import ColumnMapping

MAX_CSV_BYTES = 8 << 30

#: The name or the position of each role's column, or the roles in the order of the columns.
ColumnsArgument = Mapping[str, str | int] | Sequence[str | None]


class HeldBytes:
    """The only reference to a file's UTF-8 bytes, so that they can be freed once scanned."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def take(self) -> bytes:
        """Return the bytes, and let go of them."""
        data = self.data
        self.data = b""
        return data


@dataclass(kw_only=True)
class TableOptions:
    """The arguments of `read_csv`, and the `ColumnMapping` that they make."""

    initial: Start | None
    normalize: bool
    idoutcome: Hashable | None
    encoding: str | None
    decimal: str | None
    columns: ColumnsArgument | None
    rewards: Source | None
    minimize: bool
    duration: str | int | None
    costs: Iterable[str] | None
    mapping: ColumnMapping = field(init=False)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        self.mapping = ColumnMapping(self.columns, self.duration, self.costs)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options by name from all the arguments of a reader."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.init})

    def read_text(self, path: Source) -> HeldBytes:
        """Return the text of a CSV file, unpacked and as UTF-8."""
        return HeldBytes(as_utf8(contents(path, MAX_CSV_BYTES), self.encoding))
