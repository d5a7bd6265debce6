"""The text of a file, whatever program saved it."""

import codecs
import re

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western European words rarely have four characters in a row beyond ASCII, and never these signs
# inside them. Other code pages, read as Windows-1252, are full of both.
_NOT_WESTERN = re.compile(
    r"(?=[^\x00-\x7f]{0,3}[À-ÿƒ])[^\x00-\x7f\xa0]{4}|[a-z][¹³¿¡¾][a-z]",
)
# Nor does a Western text have all such characters in pairs that stand alone, as Chinese ones do.
_LONE_PAIR = re.compile(r"(?<![A-Za-z0-9])[°-÷][¡-þ](?![A-Za-z0-9])")
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f\ue000-\uf8ff\ufffd]")
_HEAD_BYTES = 4096  # Enough to tell a wide encoding by its zeros.
_ADVICE = "save the file as UTF-8, or name its encoding, as in encoding='cp1251'"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text of a file, without its byte-order mark.

    A byte-order mark decides the encoding. Failing that ``encoding`` does, and failing that the
    bytes: UTF-16 or UTF-32 by their zeros, then UTF-8, then Windows-1252.

    Raises:
        ValueError: The bytes are not text in that encoding. The message gives the line.
    """
    if encoding is not None:
        _check_encoding(encoding)
    known = _marked_encoding(data) or encoding or _wide_encoding(data[:_HEAD_BYTES])
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if known or _UTF8_CHARACTER.search(data, 0, error.start):
            raise _undecodable(data, error.start, known or "utf-8") from None
    return _decode_western(data)


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"unknown encoding {encoding!r}; expected a name such as 'utf-8' or 'cp1252'"
        ) from None


def _decode_western(data: bytes) -> str:
    """Decode Windows-1252, and refuse a text that seems to be in another code page."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError as error:
        raise _undecodable(data, error.start, "cp1252") from None
    odd = _NOT_WESTERN.search(text)
    if not odd and _LONE_PAIR.sub("", text).isascii():
        odd = _LONE_PAIR.search(text)
    if odd:
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(
            f"line {line}: the text is not UTF-8, and as Windows-1252 it reads {odd[0]!r}; "
            f"{_ADVICE}"
        )
    return text


def looks_binary(head: bytes) -> bool:
    """Whether a file's first bytes are full of control characters, in the encoding they suggest."""
    encoding = _marked_encoding(head) or _wide_encoding(head) or "latin-1"
    text = head.decode(encoding, "replace").lstrip("\ufeff")
    opening = "".join(text[:16].split())
    if opening.isascii() and opening.isprintable():
        return False
    tolerated = max(len(text) // 32, 3)
    return len(_CONTROL.findall(text)) > tolerated


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, if there is one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return None


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by the zero bytes of their ASCII characters."""
    zeros = [head[offset::4].count(0) for offset in range(4)]
    if 8 * sum(zeros) <= len(head):
        return None
    nearly_all = 0.9 * (len(head) // 4)
    if min(zeros[2:]) > nearly_all > zeros[0]:
        return "utf-32-le"
    if min(zeros[:2]) > nearly_all > zeros[3]:
        return "utf-32-be"
    return "utf-16-le" if sum(zeros[1::2]) >= sum(zeros[::2]) else "utf-16-be"


def _undecodable(data: bytes, place: int, encoding: str) -> ValueError:
    line = data[:place].decode(encoding, "replace").count("\n") + 1
    return ValueError(
        f"line {line}: the byte {data[place]:#04x} is not valid {encoding} text; {_ADVICE}"
    )
