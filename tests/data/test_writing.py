"""Files are replaced in one step, and nothing is left beside them."""

import errno
import os

import pandas as pd
import pytest

from jaxclust.data import writing
from jaxclust.data.spreadsheet import write_csv
from jaxclust.posterior.archive import write_archive

WRITERS = {
    "csv": lambda path: write_csv(pd.DataFrame({"a": [1]}), path),
    "archive": lambda path: write_archive(path, {}, {}, content="fit", version=1),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def leftover(path, content="half"):
    (found := path.with_name(f".{path.name}.{'0' * 32}.tmp")).write_text(content)
    return found


@each_writer
def test_a_full_disk_is_named_and_leaves_the_old_file_alone(write, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as raised:
        write(path)
    assert (raised.value.filename, raised.value.errno) == (str(path), errno.ENOSPC)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@each_writer
def test_what_a_killed_writer_left_is_removed_and_other_files_stay(write, tmp_path):
    leftover(path := tmp_path / "out")
    (other := tmp_path / ".out.mine.tmp").write_text("mine")
    write(path)
    assert set(tmp_path.iterdir()) == {path, other}


def test_a_writer_that_is_still_at_work_keeps_its_file(tmp_path):
    path = tmp_path / "out"
    with writing.replacing(path) as temporary:
        temporary.write_text("slow")
        os.utime(temporary, (0, 0))
        writing.write_bytes(path, b"quick")
    assert path.read_text() == "slow"


def test_without_locks_only_an_old_temporary_file_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_lock", lambda stream: None)
    left = leftover(path := tmp_path / "out")
    writing.write_bytes(path, b"new")
    assert left.exists()
    os.utime(left, (0, 0))
    writing.write_bytes(path, b"new")
    assert not left.exists()


def test_a_link_and_a_pipe_stay_what_they_are(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "out")
    writing.write_bytes(link, b"new")
    assert link.is_symlink() and (tmp_path / "out").read_text() == "new"
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        writing.write_bytes(pipe, b"new")
        assert reader.read() == b"new" and pipe.is_fifo()
