import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torchbilevel._accelerate.stencil import cache, kernel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="stencils are built on Linux only")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHBILEVEL_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "torchbilevel" / "stencils"


def test_a_stencil_is_built_again_only_for_another_target(folder, monkeypatch):
    builds, compile = [], kernel._compile

    def counted(compiler, text, *options):
        builds.extend(x for x in options if x == "-o")
        return compile(compiler, text, *options)

    def as_in_a_new_process():
        kernel.built.cache_clear()
        built, _ = kernel.build(lambda u: [3 * u], [torch.rand(1, 1, 4, 5)])
        u = torch.rand(1, 1, 4, 5)
        assert torch.equal(built(u)[0], 3 * u)
        return len(builds)

    monkeypatch.setattr(kernel, "_compile", counted)
    assert [as_in_a_new_process(), as_in_a_new_process()] == [1, 1]
    target = kernel._target(os.environ.get("CXX") or "g++")
    assert "__VERSION__" in target
    monkeypatch.setattr(kernel, "_target", lambda compiler: target + "#define __ANOTHER_PROCESSOR__ 1")
    assert as_in_a_new_process() == 2


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_file_is_ignored_and_replaced(folder, damage):
    cache.write("key", b"library")
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert cache.read("key") is None
    cache.write("key", b"library")
    assert cache.read("key") == b"library"


def test_a_file_under_another_keys_name_is_ignored(folder):
    cache.write("one", b"library")
    (folder / cache._name("one")).rename(folder / cache._name("two"))
    assert cache.read("two") is None


@pytest.mark.parametrize("exposed", ["folder", "file", "owner"])
def test_what_another_user_could_have_written_is_ignored(folder, exposed, monkeypatch):
    cache.write("key", b"library")
    assert cache.read("key") == b"library"
    if exposed == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if exposed == "folder" else next(folder.iterdir())).chmod(0o770)
    assert cache.read("key") is None


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.parent.touch()
    cache.write("key", b"library")
    assert cache.read("key") is None


def test_a_chosen_folder_keeps_the_users_own_files(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHBILEVEL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_FILES", 1)
    (tmp_path / "notes").touch()
    cache.write("key", b"library")
    assert {x.name for x in tmp_path.rglob("*")} == {"notes", "stencils", cache._name("key")}


def test_readers_see_whole_files_while_others_write(folder):
    def write_and_read(number):
        cache.write("key", bytes([number]) * 50_000)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(x == x[:1] * 50_000 for x in pool.map(write_and_read, range(40)))
    assert len(list(folder.iterdir())) == 1


def test_the_oldest_files_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_FILES", 2)
    for age, key in enumerate("abc"):
        cache.write(key, key.encode())
        os.utime(folder / cache._name(key), (age, age))
    assert [cache.read(key) for key in "abc"] == [None, b"b", b"c"]
