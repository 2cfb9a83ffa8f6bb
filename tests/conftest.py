"""The suite runs as it is on one rank and under mpirun."""

import os
import shutil
import zlib
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import hypothesis
import pytest

COMM = MPI.COMM_WORLD
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--one-in", type=int, default=1, help="run one in so many of each test's cases, or one"
    )


def pytest_sessionstart(session):
    if COMM.rank:  # one rank reports; a failure on another shows through the hook below
        session.config.get_terminal_writer()._file = open(os.devnull, "w")


def sample(items, stride):
    """Some cases of every test. The choice depends on the number of ranks alone."""
    tests, kept = defaultdict(list), set()
    for item in items:
        tests[item.function].append(item)
    for cases in tests.values():
        # Shuffled, since a stride through a product of parameters would keep one of them fixed.
        cases.sort(key=lambda case: zlib.crc32(case.nodeid.encode()))
        kept.update(cases[COMM.size % min(stride, len(cases)) :: stride])
    return [item for item in items if item in kept or item.get_closest_marker("every_case")]


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    items[:] = sample(items, config.getoption("--one-in"))


def pytest_runtest_logreport(report):
    if report.failed and COMM.size > 1:  # the other ranks may be waiting for this one
        os.write(2, f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}\n".encode())
        COMM.Abort(1)


@pytest.fixture
def folder(tmp_path_factory):
    """A new folder that all ranks share."""
    path = COMM.bcast(tmp_path_factory.mktemp("shared") if COMM.rank == 0 else None)
    yield Path(path)
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)
