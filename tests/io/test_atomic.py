import errno
import os
import sys

import pytest

from torchbilevel._io.atomic import atomic_write

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and links")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "state.bin"
    path.write_bytes(b"old")
    return path


def test_the_old_content_stays_until_the_block_ends(old):
    with atomic_write(old) as file:
        file.write(b"new")
        file.flush()
        assert old.read_bytes() == b"old"
    assert old.read_bytes() == b"new"
    assert list(old.parent.iterdir()) == [old]


def test_an_interrupt_leaves_the_old_file_and_nothing_else(old):
    with pytest.raises(KeyboardInterrupt), atomic_write(old) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


def test_a_full_disk_leaves_the_old_file_and_names_it(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught, atomic_write(old) as file:
        file.write(b"new")
    assert caught.value.filename == str(old)
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


def test_a_missing_folder_is_reported_under_the_targets_name(tmp_path):
    path = tmp_path / "absent" / "state.bin"
    with pytest.raises(FileNotFoundError) as caught, atomic_write(path):
        pass
    assert caught.value.filename == str(path)


@posix
def test_a_new_file_gets_normal_permissions_and_an_old_one_keeps_its_own(old):
    new = old.with_name("n" * 250)
    normal = old.stat().st_mode
    old.chmod(0o600)
    for path in (new, old):
        with atomic_write(path) as file:
            file.write(b"new")
    assert new.stat().st_mode == normal
    assert old.stat().st_mode & 0o777 == 0o600


@posix
def test_a_link_is_written_through(old):
    link = old.with_name("link")
    link.symlink_to(old)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert old.read_bytes() == b"new"


@posix
def test_a_named_pipe_gets_the_whole_content_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(KeyboardInterrupt), atomic_write(pipe) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    with atomic_write(pipe) as file:
        file.write(b"old")
        file.seek(0)
        file.write(b"new")
    assert os.read(reader, 100) == b"new"
    os.close(reader)
    assert pipe.is_fifo()
    assert list(tmp_path.iterdir()) == [pipe]


@posix
def test_a_terminal_stays_a_device():
    controller, terminal = os.openpty()
    with atomic_write(os.ttyname(terminal)) as file:
        file.write(b"new")
    assert os.read(controller, 100) == b"new"
    os.close(terminal)
    os.close(controller)
