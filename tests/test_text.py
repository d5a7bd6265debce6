import pytest

from rsmdp._files import decode
from rsmdp._labels import printable

TEXT = "état,coût €\r\n1,2\r\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("name", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", [TEXT, "[1]", '{"一一": [1, 2]}'])
def test_unicode_is_recognised(text, name, mark):
    assert decode((mark + text).encode(name)) == text


def test_windows_code_page_is_the_fallback():
    assert decode(TEXT.encode("cp1252")) == TEXT
    assert decode("«Été» ———— ação, 20 m³".encode("cp1252")) == "«Été» ———— ação, 20 m³"
    assert decode("çà et là, Größe".encode("cp1252")) == "çà et là, Größe"
    assert decode(b"") == ""


@pytest.mark.parametrize(
    ("word", "name"),
    [
        ("склад", "cp1251"),
        ("刻鼎", "gbk"),
        ("好,高", "gbk"),
        ("да", "cp1251"),
        ("倉庫です", "cp932"),
        ("mały", "cp1250"),
    ],
)
def test_another_code_page_must_be_named(word, name):
    data = f"a\n{word}".encode(name)
    with pytest.raises(ValueError, match=r"line 2.*encoding="):
        decode(data)
    assert decode(data, name) == f"a\n{word}"


def test_a_mark_overrides_the_named_encoding():
    assert decode(TEXT.encode("utf-16"), "cp1252") == TEXT


@pytest.mark.parametrize(
    ("data", "encoding"),
    [("é\n".encode() + b"\xe9", None), (b"a\n\xe9", "utf-8"), ("a\nb".encode("utf-16")[:-1], None)],
)
def test_damaged_text_is_refused_with_its_line(data, encoding):
    with pytest.raises(ValueError, match="line 2: the byte"):
        decode(data, encoding)


@pytest.mark.parametrize("name", ["klingon", "hex"])
def test_unknown_encoding(name):
    with pytest.raises(ValueError, match="unknown encoding"):
        decode(b"a", name)


def test_printable_escapes_only_control_characters():
    assert printable("état 1") == "état 1"
    assert printable((1, "a")) == "(1, 'a')"
    assert printable("a\x1b[31m\nb\u202e") == r"a\x1b[31m\nb\u202e"
