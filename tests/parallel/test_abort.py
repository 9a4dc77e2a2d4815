"""The abort, with a communicator that only takes note of it."""

import io
from contextlib import redirect_stderr
from types import SimpleNamespace

import pytest

from hpcocp.parallel import abort


def test_the_message_is_out_for_a_while_before_the_abort(tmp_path, monkeypatch):
    log = tmp_path / "log"
    events = []
    monkeypatch.setattr(abort, "time", SimpleNamespace(sleep=lambda _: events.append(log.read_text())))
    with log.open("w") as stream, redirect_stderr(stream):
        abort.abort_all(SimpleNamespace(Abort=events.append), 7, "last words")
    assert events == ["last words", 7]


def test_the_abort_comes_even_if_nothing_can_be_written():
    statuses = []
    closed = io.StringIO()
    closed.close()
    with redirect_stderr(closed), pytest.raises(ValueError, match="closed"):
        abort.abort_all(SimpleNamespace(Abort=statuses.append), 7, "last words")
    assert statuses == [7]
