import errno
import os

import pytest

from semidense_slam.errors import SlamError
from semidense_slam.io import atomic


def test_a_write_that_fails_halfway_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.txt"
    atomic.write_text(path, "old")
    with (
        pytest.raises(SlamError, match=r"result.txt cannot be written: No space"),
        atomic.replacing(path) as draft,
    ):
        draft.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_keeps_pointing_at_the_new_content(tmp_path):
    (tmp_path / "link").symlink_to("target")
    atomic.write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_text() == "new"


def test_an_unusable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SlamError, match="file is a file, but the results need a folder"):
        atomic.ensure_writable(tmp_path / "file")
    with pytest.raises(SlamError, match="below cannot be written: Not a directory"):
        atomic.ensure_writable(tmp_path / "file" / "below")
    atomic.ensure_writable(tmp_path / "a" / "b")
    assert list((tmp_path / "a" / "b").iterdir()) == []
