"""File systems that lack a call, as on some clusters, and systems that fail to read a sound file."""

import errno
import io
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from helpers import load, refusal

import hpcocp
from hpcocp.presentation.tables import gather_runs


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


STORED = Path(__file__).parent / "stored" / "format-1-report"


@pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")
@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "locking": False}])
def test_a_result_that_the_process_has_open_is_read_and_resumed(tmp_path, options):
    folder = shutil.copytree(STORED, tmp_path / "run")
    with h5py.File(folder / "result.h5", **options):
        stored = hpcocp.load_result(folder)
        resumed = hpcocp.solve(folder / "case.toml", out=folder, resume=True)
    assert resumed.summary["levels"][:-1] == stored.summary["levels"]


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (MemoryError(), MemoryError),
        (OSError(errno.ENOMEM, "refused"), MemoryError),
        (OSError(errno.EIO, "refused"), hpcocp.StorageError),
        (OSError(errno.EMFILE, "refused"), hpcocp.StorageError),
        (OSError(errno.EACCES, "refused"), hpcocp.InputError),
    ],
)
@pytest.mark.parametrize("offset", [0, 4096])
def test_a_sound_result_is_not_called_damaged(monkeypatch, error, kind, offset):
    class Failing(io.FileIO):
        def readinto(self, buffer):
            if self.tell() >= offset:
                raise error
            return super().readinto(buffer)

    with monkeypatch.context() as patch, pytest.raises(kind) as caught:
        patch.setattr(Path, "open", lambda path, _: Failing(path))
        hpcocp.load_result(STORED)
    assert "damaged" not in str(caught.value)


KEEPS_THE_ERROR = """
import sys, threading, hpcocp
try:
    hpcocp.load_result(sys.argv[1])
except hpcocp.InputError as error:
    threading.Thread(target=lambda kept: threading.Event().wait(), args=[error], daemon=True).start()
    print(error)
"""


def test_a_program_that_keeps_the_error_of_a_damaged_result_ends_cleanly(tmp_path):
    (tmp_path / "result.h5").write_bytes((STORED / "result.h5").read_bytes()[:3000])
    done = subprocess.run([sys.executable, "-c", KEEPS_THE_ERROR, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0 and "damaged" in done.stdout


def test_another_programs_file_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file["points"] = [1.0]
    assert refusal(hpcocp.load_result, tmp_path).endswith("this is no result of hpcocp")


def test_gather_tells_a_summary_that_it_cannot_read_from_a_missing_one(tmp_path):
    (tmp_path / "odd" / "summary.json").mkdir(parents=True)
    _, _, odd, lost, *remarks = gather_runs([STORED, tmp_path / "odd", tmp_path / "lost"], None, False).splitlines()
    assert (odd.split()[-1], lost.split()[-1]) == ("unreadable", "missing")
    assert "cannot be read" in " ".join(remarks)
