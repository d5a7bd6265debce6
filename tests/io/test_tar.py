import io
import tarfile

import pytest

from rsmdp import ModelError
from rsmdp.io._tar import open_tar

FILES = {"index.json": b"{}", "é/empty": b"", f"{'a' * 90}/{'b' * 90}": bytes(range(256)) * 3}


def archive_of(files, form):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=form) as archive:
        (folder := tarfile.TarInfo("c" * 99)).type = tarfile.DIRTYPE
        archive.addfile(folder)
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


@pytest.mark.parametrize("form", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_it_finds_what_tarfile_wrote(form):
    files = FILES if form == tarfile.USTAR_FORMAT else {"d" * 700: b"long"} | FILES
    members, is_whole = open_tar(archive_of(files | {"./._index.json": b"macOS"}, form))
    assert {name: bytes(body) for name, body in members.items()} == files
    assert is_whole


def test_damage_is_noticed():
    data = archive_of(FILES, tarfile.USTAR_FORMAT)
    assert not open_tar(data[:1536]).is_whole
    for damaged in (data.replace(b"index", b"indey"), data[:1025]):
        with pytest.raises(ModelError, match="truncated"):
            open_tar(damaged)
