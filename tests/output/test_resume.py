"""Checkpoints, and what may go wrong with them."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import h5py
import pytest
from helpers import assert_reference, contents, load, refusal, summary_of, written
from mpi4py import MPI

import hpcocp
from hpcocp.parallel.collective import on_root
from hpcocp.parallel.watch import Watch


def lshape(comm, tolerance=1e-3, **overrides):
    return load("lshape", comm, solver__tolerance=tolerance, **overrides)


def test_a_resumed_run_takes_the_same_path(comm, folder, assert_alike):
    whole = hpcocp.solve(lshape(comm))
    for finished in itertools.count(1):
        result = hpcocp.solve(lshape(comm, solver__max_seconds=0), out=folder, resume=True)
        assert len(result.summary["levels"]) == finished
        assert summary_of(folder) == result.summary
        if result.status == "done":
            break
        assert result.status == "interrupted"
    assert [level["dofs"] for level in result.summary["levels"]] == [level["dofs"] for level in whole.summary["levels"]]
    assert_alike(result.optimal_cost, whole.optimal_cost)


@pytest.mark.ranks
def test_other_ranks_tighten_a_finished_run_and_lift_its_limit(comm, folder):
    first = on_root(comm, lambda: hpcocp.solve(lshape(MPI.COMM_SELF, 1e-2), out=folder).summary)
    limited = hpcocp.solve(lshape(comm, 1e-5, solver__max_dofs=1000), out=folder, resume=True).summary
    last = on_root(comm, lambda: hpcocp.solve(lshape(MPI.COMM_SELF, 1e-5), out=folder, resume=True).summary)
    assert [summary["status"] for summary in (first, limited, last)] == ["done", "limit", "done"]
    assert limited["levels"][: len(first["levels"])] == first["levels"]
    assert last["levels"][: len(limited["levels"])] == limited["levels"]
    assert_reference(last, "lshape")


@pytest.mark.ranks
def test_a_level_that_would_end_too_late_is_not_begun(comm, monkeypatch):
    """The first level seems to take 100 of 250 seconds, and the second would be over twice as large."""
    monkeypatch.setattr(
        Watch, "elapsed", property(lambda watch: 0 if watch.unknowns is None and not watch.level else 100)
    )
    result = hpcocp.solve(lshape(comm, 1e-9, solver__max_seconds=250, solver__degree=2))
    assert (result.status, len(result.summary["levels"])) == ("interrupted", 1)


@pytest.mark.parametrize("polls", [0, 5, 30, 60])
@pytest.mark.ranks
def test_one_rank_stops_all_in_the_middle_of_a_level(comm, folder, polls):
    counter = itertools.count()
    stopped = hpcocp.solve(
        lshape(comm, 1e-9), out=folder, should_stop=lambda: comm.rank == 0 and next(counter) >= polls
    )
    assert stopped.status == summary_of(folder)["status"] == "interrupted"
    assert (stopped.optimal_cost is None) == (not stopped.summary["levels"])
    assert hpcocp.solve(lshape(comm), out=folder, resume=True).status == "done"


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"mesh__cells": 4}, "mesh"),
        ({"state__source": 1.001}, "state equation"),
        ({"control__upper": 5}, "control"),
        ({"cost__alpha": 0.2}, "cost"),
        ({"cost__tracking": "l2"}, "target"),
        ({"solver__degree": 3}, "degree"),
    ],
)
def test_a_changed_problem_is_refused(comm, folder, change, part):
    hpcocp.solve(lshape(comm, None), out=folder)
    before = contents(folder)
    assert part in refusal(hpcocp.solve, lshape(comm, **change), out=folder, resume=True)
    assert contents(folder) == before


def flip_a_coordinate(path):
    with h5py.File(path, "r+") as file:
        file["points"][3, 0] += 1e-9


def raise_the_format(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 3


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: os.truncate(path, path.stat().st_size // 2), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'"upper": 0.1', b'"upper": 0.0')), "damaged"),
        (flip_a_coordinate, "points does not match its checksum"),
        (raise_the_format, "format 1 and 2, not 3"),
        (Path.unlink, "missing"),
    ],
)
def test_a_damaged_checkpoint_is_refused(comm, folder, damage, words):
    hpcocp.solve(lshape(comm, None), out=folder)
    on_root(comm, lambda: damage(folder / "result.h5"))
    before = contents(folder)
    assert words in refusal(hpcocp.solve, lshape(comm), out=folder, resume=True)
    assert contents(folder) == before


@pytest.mark.ranks
def test_a_folder_in_use_is_refused(comm, folder):
    problem, messages = lshape(comm, None), []

    def intrude(_):
        messages.extend(refusal(hpcocp.solve, problem, out=folder, **{way: True}) for way in ("resume", "force"))

    hpcocp.solve(problem, out=folder, on_level=intrude)
    assert ["another run is using" in message for message in messages] == [True, True]


@pytest.mark.parametrize("call", ["posix_fallocate", "fsync"])
@pytest.mark.ranks
def test_a_full_disk_spares_the_checkpoint(comm, folder, monkeypatch, call):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    hpcocp.solve(lshape(comm, None), out=folder)
    before = contents(folder)
    with monkeypatch.context() as patch, pytest.raises(hpcocp.StorageError, match="No space left"):
        patch.setattr(os, call, full)
        hpcocp.solve(lshape(comm), out=folder, resume=True)
    comm.Barrier()
    assert contents(folder) == before
    assert hpcocp.solve(lshape(comm), out=folder, resume=True).status == "done"


def test_an_unwritable_folder_is_found_before_the_solve(comm, folder):
    out = written(comm, folder / "file", "") / "run"
    assert "cannot write" in refusal(hpcocp.solve, lshape(comm), out=out, on_level=pytest.fail)


@pytest.mark.slow
def test_a_change_that_the_fingerprint_forgives_leaves_no_trace_in_new_levels(comm, folder):
    def problem(offset, tolerance):
        return lshape(comm, tolerance, cost__tracking="l2", cost__target=f"(x + {offset}) - 999999999999")

    hpcocp.solve(problem("1000000000000.0132", 0.9), out=folder)
    resumed = hpcocp.solve(problem("1000000000000", 1e-9), out=folder, resume=True)
    exact = hpcocp.solve(lshape(comm, 1e-7, cost__tracking="l2", cost__target="x + 1")).optimal_cost
    assert len(resumed.summary["levels"]) > 1
    assert exact.lower in resumed.optimal_cost


def test_names_that_a_mesh_file_has_swapped_are_refused(tmp_path):
    """The cells and their labels stay as they are."""
    folder = shutil.copytree(Path(__file__).parent / "stored" / "format-1-gmsh", tmp_path / "run")
    hpcocp.solve(folder / "case.toml", out=folder, force=True)
    mesh = (folder / "bar.msh").read_text()
    (folder / "bar.msh").write_text(
        mesh.replace('"cuivré"', '"?"').replace('"both"', '"cuivré"').replace('"?"', '"both"')
    )
    assert "has changed" in refusal(hpcocp.solve, folder / "case.toml", out=folder, resume=True)
