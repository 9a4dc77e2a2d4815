"""A test that takes `comm` is collective: it runs on 1 and 2 ranks, and on 3 if tools/test lists its file."""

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
    if not (config.option.only_mpi or (config.option.with_mpi and WORLD.size == 1)):
        raise pytest.UsageError("pass --with-mpi on one rank or --only-mpi on several, or use tools/test")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if WORLD.rank > 0:
        session.config.pluginmanager.getplugin("terminalreporter")._tw.write = lambda *args, **kwargs: None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    collective = [item for item in items if "comm" in item.fixturenames]
    for item in collective:
        item.add_marker(pytest.mark.mpi)
    if config.option.only_mpi:
        items[:] = collective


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
