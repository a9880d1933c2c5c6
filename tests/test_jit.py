"""No fault in the cache of compiled kernels stops a kernel from giving its answer."""

import errno
import pathlib
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from proxmodel import jit

X = np.arange(5.0)


def total(x):
    result = 0.0
    for entry in x:
        result += entry
    return result


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the kernel as a new process would, with its cache in an empty folder."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        monkeypatch.setattr(jit, "_COMPILED", {})
        return jit.compiled(total)

    return make


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def loads(kernel, x=X):
    """How often the kernel came from the cache, once it has given the right answer."""
    assert kernel(x) == 10
    return sum(kernel.stats.cache_hits.values())


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda c: b"", lambda c: c[:300], flip_a_bit])
def test_a_damaged_file_is_replaced(new_kernel, tmp_path, damage):
    assert loads(new_kernel()) == 0
    (file,) = files(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    assert loads(new_kernel()) == 0
    assert loads(new_kernel()) == 1


def test_the_code_of_another_signature_or_version_is_not_run(new_kernel, tmp_path, monkeypatch):
    kernel = new_kernel()
    assert loads(kernel) == loads(kernel, X.astype(np.int32)) == 0
    first, second = files(tmp_path)
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert loads(new_kernel()) == 0
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert loads(new_kernel()) == 0


def test_a_full_disk_leaves_nothing_behind(new_kernel, tmp_path, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pathlib.Path, "write_bytes", write_half)
    assert loads(new_kernel()) == 0
    assert files(tmp_path) == []


def test_a_numba_whose_cache_has_changed_still_compiles(new_kernel, tmp_path, monkeypatch):
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    assert loads(new_kernel()) == loads(new_kernel()) == 0
    assert files(tmp_path) == []


def test_writers_at_the_same_time_never_show_a_reader_a_wrong_entry(tmp_path):
    def write_and_read(key):
        own = jit._KernelFiles(tmp_path, "kernel", "edition")
        own.save(key, [key] * 10_000)
        return own.load(key) == [key] * 10_000

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, [0, 1, 0] * 30))
    assert len(files(tmp_path)) == 2
