"""Runs of earlier releases open whole and resume. Those releases wrote the folders, which are never written again."""

import csv
import html
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, load, refusal, summary_of
from mpi4py import MPI

import hpcocp
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.report import write_report
from hpcocp.presentation.tables import gather_runs
from hpcocp.presentation.wording import verdict
from hpcocp.storage.archive import read_archive, write_archive
from hpcocp.storage.fingerprint import fingerprint
from hpcocp.storage.migration import SUMMARY_KEYS
from hpcocp.storage.summary import read_summary

HERE = Path(__file__).parent
STORED = sorted((HERE / "stored").glob("*/"))
FROZEN = json.loads((HERE / "stored" / "format-1-digests.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")


def copied(comm, name, folder):
    """As in the folder that the release left, the result is newer than its inputs."""

    def copy():
        shutil.copytree(HERE / name, folder, dirs_exist_ok=True)
        (folder / "result.h5").touch()

    on_root(comm, copy)
    return summary_of(folder)


def resumed(folder, comm=None, **overrides):
    return hpcocp.solve(load(folder / "case.toml", comm, **overrides), out=folder, resume=True)


def change_document(folder, change):
    document, arrays = read_archive(MPI.COMM_SELF, folder / "result.h5")
    change(document)
    write_archive(MPI.COMM_SELF, folder / "result.h5", document, arrays)


def without_pictures(monkeypatch):
    monkeypatch.setattr("hpcocp.presentation.scenes.Scenes.all", lambda _: [])
    monkeypatch.setattr("hpcocp.presentation.plots.png", lambda _: b"")


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_run_opens_and_resumes(comm, folder, stored):
    old, result = copied(comm, stored, folder), hpcocp.load_result(folder, comm=comm)
    table = np.loadtxt(folder / "control.csv", delimiter=",")
    assert result.control(table[:, :-1]) == pytest.approx(table[:, -1], rel=1e-12)
    history = [{"degree": old["degree"]} | level for level in old["levels"]]
    assert result.summary["levels"] == history

    proved = resumed(folder, comm).optimal_cost
    new = resumed(folder, comm, solver__tolerance=0.8 * proved.width / proved.upper)
    assert new.summary["levels"][: len(history)] == history
    assert (new.summary["levels"][len(history)]["cells"] == old["cells"]) == (not result.proved)  # it is proved afresh
    assert old["cells"] < new.summary["cells"]
    assert new.summary["degree"] == old["degree"]
    assert new.optimal_cost.intersection(result.optimal_cost)
    assert new.summary.keys() == result.summary.keys() == SUMMARY_KEYS - {"iterates"}
    assert new.summary["norms"] == result.summary["norms"]


@pytest.mark.slow
@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_stored_run_has_a_report(tmp_path, stored):
    copied(MPI.COMM_SELF, stored, tmp_path)
    assert write_report(MPI.COMM_SELF, tmp_path).read_text().count("<img") >= 4


@pytest.mark.parametrize("stored", FROZEN, ids=lambda stored: stored["case"])
def test_the_digests_of_format_1_never_change(comm, stored):
    """A run goes on from its stored level only if they come out the same."""
    overrides = ({"cost.tracking": "energy"} if stored["case"] == "paper" else {}) | stored["overrides"]
    assert fingerprint(hpcocp.load_problem(stored["case"], overrides, comm=comm)) == stored["digests"]


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("stored/format-1-shape", "estimated"),
        ("stored/format-1-report", "duality constants"),
        ("read-otherwise/high-degree", None),
    ],
)
def test_every_reader_labels_a_stored_run_alike(tmp_path, monkeypatch, name, doubt):
    copied(MPI.COMM_SELF, name, tmp_path)
    result = hpcocp.load_result(tmp_path)
    assert [doubt in each for each in result.assumptions] == ([True] if doubt else [])
    for key in ("proved", "assumptions", "unproved_levels"):
        assert read_summary(tmp_path)[key] == result.summary[key]
    gather_runs([tmp_path], tmp_path, False)
    with (tmp_path / "runs.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["proved"], row["assumptions"]) == (json.dumps(result.proved), "".join(result.assumptions))
    without_pictures(monkeypatch)
    page = html.unescape(write_report(MPI.COMM_SELF, tmp_path).read_text())
    assert (doubt in page) if doubt else ("intervals assume" not in page)


def test_a_summary_without_its_result_may_rest_on_tested_constants(tmp_path):
    shutil.copy(HERE / "read-otherwise" / "high-degree" / "summary.json", tmp_path)
    assert not read_summary(tmp_path)["proved"]


@pytest.mark.parametrize("name", ["format-1-shape", "format-1-report"])
def test_an_unproved_run_is_proved_afresh_on_its_last_mesh(tmp_path, name):
    def falsify(document):  # a level that built on this would contradict it
        document["summary"]["optimal_cost"] = {"lower": 0.0, "upper": 1e-30}

    stored = copied(MPI.COMM_SELF, f"stored/{name}", tmp_path)
    change_document(tmp_path, falsify)
    (tmp_path / "summary.json").unlink()
    for _ in range(2):
        result = resumed(tmp_path)
        assert result.proved and summary_of(tmp_path)["proved"]
        assert result.summary["unproved_levels"] == len(stored["levels"]) == len(result.summary["levels"]) - 1
        assert result.summary["cells"] == stored["cells"]
        assert stored["optimal_cost"]["lower"] < result.optimal_cost.upper < 1.01 * stored["optimal_cost"]["upper"]
        assert "have no proof" in " ".join(verdict(result.summary))


def test_a_run_that_is_stopped_before_its_proof_stays_as_it_was(tmp_path):
    copied(MPI.COMM_SELF, "stored/format-1-shape", tmp_path)
    before = contents(tmp_path)
    stopped = hpcocp.solve(tmp_path / "case.toml", out=tmp_path, resume=True, should_stop=lambda: True)
    assert stopped.optimal_cost is None
    assert before.items() <= contents(tmp_path).items()


def test_a_first_release_run_that_was_saved_again_as_proved_is_not(tmp_path):
    def relabel(document):
        document["summary"] |= {"proved": True, "assumptions": [], "terms": None}
        document |= {"constants_have_margin": True, "drifts_are_known": True}

    copied(MPI.COMM_SELF, "stored/format-1-shape", tmp_path)
    change_document(tmp_path, relabel)
    assert not hpcocp.load_result(tmp_path).proved


def test_a_run_from_before_rounding_was_bounded_is_unproved(tmp_path):
    copied(MPI.COMM_SELF, "read-otherwise/high-degree", tmp_path)
    change_document(tmp_path, lambda document: document.pop("drifts_are_known"))
    assert "estimated" in hpcocp.load_result(tmp_path).assumptions[0]


def test_false_constants_are_found_anew(tmp_path):
    stored = copied(MPI.COMM_SELF, "false-constants", tmp_path)
    assert stored["constants"]["friedrichs"]["upper"] < resumed(tmp_path).summary["constants"]["friedrichs"]["lower"]


def test_a_target_that_was_taken_on_trust_is_checked(tmp_path):
    copied(MPI.COMM_SELF, "stored/format-1-condition", tmp_path)
    (assumption,) = resumed(tmp_path).assumptions
    assert "cost.target has no jump" in assumption


def test_a_run_whose_case_is_rewritten_is_proved_afresh(tmp_path):
    stored = copied(MPI.COMM_SELF, "stored/format-1-report", tmp_path)
    result = resumed(tmp_path, cost__target="1.000000000000001 + x")
    assert result.proved and result.summary["unproved_levels"] == len(stored["levels"])
    assert "not written as the stored run's was" in result.summary["notes"][-1]
    assert result.summary["levels"][len(stored["levels"])]["cells"] == stored["cells"]


@pytest.mark.parametrize(
    ("name", "overrides", "keeps"),
    [
        pytest.param("gained-sets", {}, {"history"}, marks=pytest.mark.ranks),
        pytest.param("ghost-cells", {}, {"mesh"}, marks=pytest.mark.ranks),
        ("high-degree", {}, {"mesh", "history"}),
        ("coarse-table", {}, set()),
        ("coarse-table", {"data__T__tolerance": np.inf}, {"mesh", "history"}),
    ],
)
def test_a_run_whose_files_are_read_otherwise_is_proved_afresh(comm, folder, name, overrides, keeps):
    """The history goes where the data come out otherwise, since its intervals are about another problem."""

    def falsify(document):
        document["summary"]["optimal_cost"] = {"lower": 0.0, "upper": 1e-30}

    stored = copied(comm, f"read-otherwise/{name}", folder)
    comm.Barrier()
    on_root(comm, lambda: change_document(folder, falsify))
    on_root(comm, (folder / "summary.json").unlink)
    history = stored["levels"] if "history" in keeps else []
    result = resumed(folder, comm, **overrides)
    assert result.proved and result.summary["unproved_levels"] == len(history)
    assert result.summary["levels"][: len(history)] == history
    own_cells = load(folder / "case.toml", comm, **overrides).mesh.global_cells
    assert result.summary["levels"][len(history)]["cells"] == (stored["cells"] if "mesh" in keeps else own_cells)
    sharp = hpcocp.solve(load(folder / "case.toml", comm, solver__degree=3, solver__tolerance=1e-3, **overrides))
    assert result.optimal_cost.intersection(sharp.optimal_cost)
    assert resumed(folder, comm, **overrides).summary["levels"] == result.summary["levels"]


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "cause"),
    [
        ("gained-sets", "plates.inp", "5, 0.5, 0.5", "5, 0.5, 0.4", "the mesh"),
        ("gained-sets", "plates.inp", "4, 4, 1, 5", "*Element, type=DC2D3\n4, 4, 1, 5", "the mesh"),
        ("gained-sets", "case.toml", "alpha = 0.01", "alpha = 0.02", "has changed"),
        ("ghost-cells", "target.vtu", "1.50000000000e+00", "1.60000000000e+00", "target.vtu is newer than the run"),
        ("ghost-cells", "case.toml", 'target = "T"', 'target = "2*T"', "cannot resume"),
        ("high-degree", "case.toml", "^3", "^4", "the tracking target has changed"),
        ("high-degree", "case.toml", "degree = 1", "degree = 2", "the degree"),
        ("coarse-table", "target.csv", "0.0,0.0,1.000", "0.0,0.0,1.100", "the samples of data.T differ"),
    ],
)
def test_a_change_by_the_user_is_still_refused(tmp_path, name, file, old, new, cause):
    copied(MPI.COMM_SELF, f"read-otherwise/{name}", tmp_path)
    text, later = (tmp_path / file).read_text(), (tmp_path / "result.h5").stat().st_mtime + 1
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    os.utime(tmp_path / file, (later, later))
    before = contents(tmp_path)
    assert cause in refusal(resumed, tmp_path)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("obstacle", [None, "moved in", "other folder", "include", "file beside"])
def test_a_mesh_that_the_release_misread_resumes_only_if_it_is_untouched(tmp_path, obstacle):
    """The deck has a point elsewhere than the stored mesh, and only the files' times tell who is to blame."""

    def as_if_run_here(document):
        document["summary"] |= {"case_folder": "/runs" if obstacle == "other folder" else str(tmp_path)}
        document["summary"]["seconds"]["total"] = 0.0

    copied(MPI.COMM_SELF, "read-otherwise/gained-sets", tmp_path)
    deck = (tmp_path / "plates.inp").read_text().replace("5, 0.5, 0.5", "5, 0.5, 0.4")
    (tmp_path / "empty.inp").write_text("** nothing\n")
    (tmp_path / "plates.inp").write_text(deck + ("*Include, input=empty.inp\n" if obstacle == "include" else ""))
    (tmp_path / "other.inp").write_text(deck)
    (tmp_path / "summary.json").unlink()
    time.sleep(0.02)  # the file system's clock is coarse
    change_document(tmp_path, as_if_run_here)
    if obstacle == "moved in":
        (tmp_path / "other.inp").replace(tmp_path / "plates.inp")
    if obstacle == "file beside":
        (tmp_path / "plates.face").touch()
    if obstacle:
        assert "the mesh, or a named set has changed" in refusal(resumed, tmp_path)
    else:
        result = resumed(tmp_path)
        assert result.proved and result.summary["unproved_levels"] == 0
        assert result.summary["levels"][0]["cells"] == 8
