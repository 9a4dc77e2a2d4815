"""A test that takes `comm` is collective, and only those run on several ranks. tools/test selects by the markers."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

from hpcocp.parallel.abort import abort_all
from hpcocp.startup import start_petsc

start_petsc()
WORLD = MPI.COMM_WORLD
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ranks", type=int, default=1, help="the number of ranks that the launcher must have started")


def pytest_configure(config):
    if config.option.ranks != WORLD.size:
        raise pytest.UsageError(f"expected {config.option.ranks} rank(s), but MPI has {WORLD.size}")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if WORLD.rank > 0:
        session.config.pluginmanager.getplugin("terminalreporter")._tw.write = lambda *args, **kwargs: None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    serial = [item for item in items if "comm" not in item.fixturenames]
    if mismarked := [item.nodeid for item in serial if item.get_closest_marker("ranks")]:
        raise pytest.UsageError(f"a test that is marked `ranks` must take `comm`: {', '.join(mismarked)}")
    if WORLD.size > 1:
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if "comm" in item.fixturenames]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """On several ranks a failure or a skip ends the job, since the others may be waiting."""
    report = yield
    if WORLD.size > 1 and not report.passed:
        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture(in_=True)
        abort_all(WORLD, 1, f"\nrank {WORLD.rank}: {item.nodeid} {report.outcome}\n{report.longreprtext}\n")
    return report


@pytest.fixture
def comm():
    return WORLD


@pytest.fixture
def folder(comm):
    """An empty folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(params=["by default", "by factors"])
def assert_alike(request, monkeypatch):
    """Compare two upper bounds. Multigrid stops within 1% of the gap, at a place that depends on the partition."""
    is_exact = request.param == "by factors"
    if is_exact:
        monkeypatch.setattr("hpcocp.solvers.pde.solver_choice.PER_ENTRY", 0)

    def compare(found, wanted):
        assert abs(found.upper - wanted.upper) <= (1e-6 * wanted.upper if is_exact else 0.01 * wanted.width)

    return compare
