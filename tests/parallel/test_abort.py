"""The abort, with the test as a launcher that is slow to read."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

RANK = """
import os, sys, types
from hpcocp.parallel.abort import abort_all
print("ready", flush=True)
input()
sys.stdout.write("progress")
abort_all(types.SimpleNamespace(Abort=os._exit), 7, "last words", patience_seconds=float(sys.argv[1]))
"""


@contextmanager
def failing_rank(patience_seconds, deaf=False):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", RANK, str(patience_seconds)], bufsize=0, **pipes) as rank:
        try:
            assert rank.stdout.readline() == b"ready\n"
            if deaf:
                rank.stderr.close()
            rank.stdin.write(b"\n")
            yield rank
        finally:
            rank.kill()


def test_the_abort_waits_until_both_streams_are_read():
    with failing_rank(patience_seconds=100) as rank:
        for stream, words in [(rank.stderr, b"last words"), (rank.stdout, b"progress")]:
            with pytest.raises(subprocess.TimeoutExpired):
                rank.wait(0.3)
            assert stream.read(100) == words
        assert rank.wait(60) == 7


def test_the_abort_does_not_wait_for_ever():
    with failing_rank(patience_seconds=0.1) as rank:
        assert rank.wait(60) == 7


def test_the_abort_comes_even_if_nothing_can_be_written():
    with failing_rank(patience_seconds=100, deaf=True) as rank:
        assert rank.wait(60) == 7
