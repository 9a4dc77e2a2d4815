"""File systems that lack a call, as on some clusters."""

import errno

import pytest
from helpers import load

import hpcocp


def failing(number):
    def call(*_):
        raise OSError(number, "refused")

    return call


@pytest.mark.parametrize("call", ["fcntl.flock", "os.posix_fallocate", "os.fsync"])
@pytest.mark.parametrize("number", [524, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL])
def test_a_run_does_without_it(tmp_path, monkeypatch, call, number):
    monkeypatch.setattr(call, failing(number))
    result = hpcocp.solve(load("lshape", mesh__cells=2), out=tmp_path)
    assert hpcocp.load_result(tmp_path).optimal_cost == result.optimal_cost


def test_a_full_disk_is_still_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr("os.posix_fallocate", failing(errno.ENOSPC))
    with pytest.raises(hpcocp.StorageError):
        hpcocp.solve(load("lshape", mesh__cells=2), out=tmp_path)
