"""A file that cannot be read gets its true cause. Only a fault of the input is an InputError."""

import errno
import gzip
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import problem_of, refusal

import hpcocp
from hpcocp.formats.common.files import read_bytes, reading

MESH = Path(__file__).parents[1] / "case" / "meshes" / "solid.msh"


def failure(action):
    with pytest.raises(hpcocp.HpcocpError) as caught, reading(Path("part.msh")):
        action()
    assert str(caught.value).startswith("part.msh: ")
    assert "damaged" not in str(caught.value)
    return caught.value


def raiser(error):
    def action():
        raise error

    return action


def test_lack_of_memory():
    error = failure(lambda: np.empty(2**56))
    assert isinstance(error, MemoryError) and not isinstance(error, hpcocp.InputError)
    assert "memory ran out" in str(error)


@pytest.mark.parametrize(
    ("number", "kind"),
    [
        (errno.EIO, hpcocp.StorageError),
        (errno.ESTALE, hpcocp.StorageError),
        (errno.EMFILE, hpcocp.StorageError),
        (errno.EACCES, hpcocp.InputError),
    ],
)
def test_what_the_system_says_is_passed_on(number, kind):
    error = failure(raiser(OSError(number, "")))
    assert type(error) is kind
    assert os.strerror(number) in str(error)


def test_a_missing_companion_is_named(tmp_path):
    error = failure((tmp_path / "nodes.inc").read_bytes)
    assert isinstance(error, hpcocp.InputError)
    assert "nodes.inc" in str(error)


def test_an_hdf5_file_that_is_in_use(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w", locking=True):
        error = failure(lambda: h5py.File(tmp_path / "data.h5", "r", locking=False))
    assert isinstance(error, hpcocp.StorageError)
    assert "open and locked" in str(error)


def test_an_archive_is_refused_just_if_it_unpacks_to_more_than_the_limit(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"x" * 5000))
    assert read_bytes(path, 5000) == b"x" * 5000
    assert "unpacks to more" in refusal(read_bytes, path, 4999)


@pytest.mark.parametrize("spoil", [lambda data: data[:-30], lambda data: b"no" + data])
def test_a_damaged_archive_is_called_so(tmp_path, spoil):
    (path := tmp_path / "solid.msh.gz").write_bytes(spoil(gzip.compress(MESH.read_bytes())))
    assert "truncated or damaged" in refusal(problem_of, None, path)
