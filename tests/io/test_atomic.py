import errno

import pytest

from rsmdp._files import atomic_write
from rsmdp.io._cells import csv_line


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "disk full")])
def test_a_failed_write_leaves_the_old_file(tmp_path, failure):
    def write():
        with atomic_write(path) as file:
            file.write(b"new")
            raise failure

    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(type(failure)):
        write()
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_links_and_permissions_are_kept(tmp_path):
    (path := tmp_path / ("x" * 250)).write_bytes(b"old")
    path.chmod(0o600)
    (link := tmp_path / "link").symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o600


def test_errors_name_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder does not exist.*absent/file"):
        atomic_write(tmp_path / "absent" / "file").__enter__()
    with pytest.raises(IsADirectoryError):
        atomic_write(tmp_path).__enter__()


def test_csv_line():
    assert csv_line([-1, 0.1, None, "=1", 'a,"b"', (0, 1)]) == '-1,0.1,,\'=1,"a,""b""","(0, 1)"\n'
