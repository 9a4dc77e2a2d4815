"""No command removes or replaces a file that hpcocp did not write."""

import itertools
import os
import shutil
from pathlib import Path

import h5py
import pytest
from helpers import contents, load, refusal, summary_of, written
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.cli.arguments import parse_arguments
from hpcocp.cli.commands import COMMANDS
from hpcocp.presentation.scenes import Scene
from hpcocp.storage.folder import REPORT_FILES, RUN_FILES, partial_name
from hpcocp.storage.own_files import LEDGER, OwnFiles

HERE = Path(__file__).parent
OLDER = HERE / "stored" / "format-1-report"  # without a ledger
WRITTEN = ("summary.json", "result.h5", "fields.xdmf", "history.csv")


def command(*words):
    options = parse_arguments([*map(str, words)], quiet=True)
    return COMMANDS[options.command](options, MPI.COMM_SELF, lambda: False)


def tiny(comm=None, **overrides):
    return load("unconstrained", comm, mesh__cells=2, solver__degree=1, **overrides)


def visible(folder):
    return {name: content for name, content in contents(folder).items() if not name.startswith(".hpcocp-")}


@pytest.fixture(scope="module")
def problem():
    return tiny(MPI.COMM_SELF)


@pytest.fixture(scope="module")
def finished(tmp_path_factory, problem):
    return hpcocp.solve(problem, out=tmp_path_factory.mktemp("finished")).folder


@pytest.fixture
def run(tmp_path, finished):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.fixture
def quick_pictures(monkeypatch):
    counter = itertools.count()
    monkeypatch.setattr("hpcocp.presentation.scenes.Scenes.all", lambda _: [Scene("mesh", "Mesh", [])])
    monkeypatch.setattr("hpcocp.presentation.maps.draw", lambda _: None)
    monkeypatch.setattr("hpcocp.presentation.plots.png", lambda _: b"picture %d" % next(counter))


@pytest.mark.parametrize("way", [{}, {"force": True}, {"resume": True}])
@pytest.mark.parametrize("name", WRITTEN)
def test_a_clash_is_refused_before_the_solve(tmp_path, problem, name, way):
    (tmp_path / name).write_text('{"format": 1, "levels": []}')
    before = visible(tmp_path)
    assert name in refusal(hpcocp.solve, problem, out=tmp_path, on_level=pytest.fail, **way)
    assert visible(tmp_path) == before


def test_files_that_a_run_does_not_need_stay(tmp_path, problem):
    names = [*REPORT_FILES, "iterates.csv", ".hpcocp-lock", ".notes.hpcocp-partial", ".history.csv.1.hpcocp-partial"]
    for name in names:
        (tmp_path / name).write_text("mine")
    (unfinished := partial_name(tmp_path / "history.csv")).write_text("level,do")
    for way in ({}, {"force": True}, {"resume": True}):
        hpcocp.solve(problem, out=tmp_path, **way)
    assert not unfinished.exists()
    command("gather", tmp_path, "--out", tmp_path, "--force")
    command("constants", "lshape", "--out", tmp_path, "--force")
    assert not (tmp_path / "result.h5").exists()
    assert {(tmp_path / name).read_text() for name in names} == {"mine"}
    stepwise = tiny(solver__method="projected-gradient")
    assert "iterates.csv" in refusal(hpcocp.solve, stepwise, out=tmp_path, force=True, on_level=pytest.fail)


def test_a_file_with_the_ledgers_name_stays(tmp_path, problem):
    (tmp_path / LEDGER).write_text("mine")
    assert LEDGER in refusal(hpcocp.solve, problem, out=tmp_path, force=True)
    assert (tmp_path / LEDGER).read_text() == "mine"


def replaced(old, new):
    def edit(path):
        assert old.encode() in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))

    return edit


def in_hdf5(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def made_a_link(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("history.csv", replaced("level,", "step,")),
        ("history.csv", replaced("\n0,", "\n0,1")),
        ("history.csv", made_a_link),
        ("summary.json", replaced("{\n", '{\n "remark": "good",\n')),
        ("summary.json", replaced('"cells": ', '"cells": 1')),
        ("summary.json", replaced('"status": "done"', '"status": "checked"')),
        ("summary.json", replaced('"cells": 2', '"cells": "two"')),
        ("fields.xdmf", replaced('Name="state"', 'Name="temperature"')),
        ("fields.xdmf", replaced("<Domain>", "<Domain><!-- mine -->")),
        ("result.h5", in_hdf5(lambda file: file.create_dataset("point_data/measured", data=[1.0]))),
        ("result.h5", in_hdf5(lambda file: file["points"].attrs.create("unit", "mm"))),
        ("result.h5", made_a_link),
    ],
)
def test_a_file_that_was_changed_is_the_users(run, problem, name, edit, has_ledger):
    if not has_ledger:
        (run / LEDGER).unlink()
    edit(run / name)
    before = contents(run)
    for way in ("force", "resume"):
        assert name in refusal(hpcocp.solve, problem, out=run, on_level=pytest.fail, **{way: True})
    assert contents(run) == before


def test_force_replaces_a_result_that_was_cut_short(run, problem):
    os.truncate(run / "result.h5", (run / "result.h5").stat().st_size // 2)
    assert hpcocp.solve(problem, out=run, force=True).optimal_cost == hpcocp.load_result(run).optimal_cost


def test_a_snapshot_of_hard_links_keeps_its_contents(run, tmp_path):
    snapshot = shutil.copytree(run, tmp_path / "snapshot", copy_function=os.link)
    before = contents(snapshot)
    hpcocp.solve(tiny(solver__tolerance=0.3), out=run, force=True)
    assert contents(snapshot) == before != contents(run)


@pytest.mark.parametrize("name", ["history.csv", "result.h5"])
@pytest.mark.ranks
def test_a_file_that_comes_during_the_run_stays(comm, folder, name):
    def intrude(_):
        written(comm, folder / name, "mine")
        written(comm, folder / "state.png", "mine")

    problem = tiny(comm, solver__tolerance=0.2)
    assert name in refusal(hpcocp.solve, problem, out=folder, on_level=intrude)
    assert (folder / name).read_text() == (folder / "state.png").read_text() == "mine"


@pytest.mark.parametrize("name", ["fields.xdmf", "copy.xdmf", "../link.xdmf"])
def test_a_run_does_not_replace_what_it_reads(run, name):
    shutil.copy(run / "fields.xdmf", run / "copy.xdmf")
    (run.parent / "link.xdmf").symlink_to(run / "fields.xdmf")
    (run.parent / "result.h5").symlink_to(run / "result.h5")
    before = contents(run)
    reading = tiny(data__earlier={"file": str(run / name), "field": "state"}, state__source="earlier")
    assert "this run reads the file" in refusal(hpcocp.solve, reading, out=run, force=True)
    assert contents(run) == before


def test_certify_does_not_replace_its_control(run, problem):
    before = contents(run)
    for control in (run, str(run / "fields.xdmf")):
        assert "this run reads the file" in refusal(hpcocp.certify, problem, control, out=run, force=True)
    assert contents(run) == before


@pytest.mark.parametrize("way", ["resume", "force"])
def test_a_kill_between_any_two_writes_leaves_every_file_known(tmp_path, monkeypatch, way):
    """The folder is copied as it stands before each rename and each removal."""
    run, moments = shutil.copytree(OLDER, tmp_path / "run"), []

    def copying_first(action):
        def act(*arguments, **options):
            moments.append(shutil.copytree(run, tmp_path / str(len(moments))))
            return action(*arguments, **options)

        return act

    problem = load(run / "case.toml", solver__tolerance=0.9 * gap_of(run))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying_first(os.replace))
        patch.setattr(os, "unlink", copying_first(os.unlink))
        hpcocp.solve(problem, out=run, **{way: True})
    assert len(moments) > len(REPORT_FILES)
    for moment in moments:
        OwnFiles(moment).require_free([*RUN_FILES, *REPORT_FILES])
    assert hpcocp.solve(problem, out=moments[len(moments) // 2], resume=True).status == "done"
    assert set(visible(run)) == {*WRITTEN, "case.toml", "control.csv"}


def gap_of(run):
    cost = summary_of(run)["optimal_cost"]
    return 1 - cost["lower"] / cost["upper"]


@given(st.integers(0, 170))
def test_a_ledger_that_was_cut_short_goes_on(tmp_path_factory, length):
    own = OwnFiles(folder := tmp_path_factory.mktemp("cut"))
    own.write("runs.csv", b"first")
    (folder / "runs.csv").unlink()
    os.truncate(folder / LEDGER, min(length, (folder / LEDGER).stat().st_size))
    own.write("runs.csv", b"second")
    assert OwnFiles(folder).holds("runs.csv")


@pytest.mark.parametrize("name", ["report.html", "mesh.png"])
def test_a_report_replaces_only_its_own(run, problem, quick_pictures, name):
    command("report", run)
    command("report", run)
    command("gather", run, "--out", run, "--force")
    (run / name).write_text("mine")
    before = contents(run)
    assert name in refusal(command, "report", run)
    assert contents(run) == before
    hpcocp.solve(problem, out=run, resume=True)
    assert set(visible(run)) == {*WRITTEN, "runs.csv", name}


def test_an_older_report_is_replaced_and_so_is_a_copy_of_todays(tmp_path, quick_pictures):
    run = shutil.copytree(OLDER, tmp_path / "run")
    for _ in range(2):
        before = (run / "report.html").read_bytes()
        command("report", run)
        assert (run / "report.html").read_bytes() != before
        (run / LEDGER).unlink()


def test_one_changed_word_makes_a_copy_of_todays_report_the_users(run, problem, quick_pictures):
    command("report", run)
    (run / LEDGER).unlink()
    replaced("optimal cost", "least cost")(run / "report.html")
    before = (run / "report.html").read_bytes()
    hpcocp.solve(problem, out=run, resume=True)
    assert (run / "report.html").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("report.html", replaced("</html>\n", "</html>\n<!-- mine -->")),
        ("report.html", replaced("<h2>Levels", "<p>Good enough.</p><h2>Levels")),
        ("report.html", replaced("<h1>", "<h1>Draft of ")),
        ("mesh.png", replaced("IEND", "IENDmine")),
    ],
)
def test_an_older_report_that_was_changed_stays(tmp_path, problem, name, edit):
    run = shutil.copytree(OLDER, tmp_path / "run")
    edit(run / name)
    before = (run / name).read_bytes()
    hpcocp.solve(problem, out=run, force=True)
    assert (run / name).read_bytes() == before


@pytest.mark.parametrize(
    ("words", "name"),
    [("gather RUN", "runs.csv"), ("scaling RUN", "scaling.csv"), ("scaling RUN", "scaling.png"), ("paper", "cost.png")],
)
def test_tables_and_figures_replace_only_their_own(tmp_path, finished, words, name):
    (tmp_path / name).write_text("run,status\nmine,done\n")
    words = [finished if word == "RUN" else word for word in words.split()]
    assert name in refusal(command, *words, "--out", tmp_path, "--force")
    assert visible(tmp_path) == {name: b"run,status\nmine,done\n"}


def test_older_tables_are_known_until_they_are_changed(tmp_path):
    folder = shutil.copytree(HERE / "older-tables", tmp_path / "tables")
    names = sorted(visible(folder))
    assert [name for name in names if OwnFiles(folder).holds(name)] == names
    replaced("\nrel2,", ",good\nrel2,")(folder / "runs.csv")
    replaced("\n", "\r\n")(folder / "scaling.csv")
    replaced("step", "iteration")(folder / "iterates.csv")
    assert not any(map(OwnFiles(folder).holds, names))
