import io
import sys

from fknn_jax._runtime import progress as _progress


def test_progress_shows_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    for watched in (True, False):
        stream = type("Stream", (io.StringIO,), {"isatty": lambda self, answer=watched: answer})()
        monkeypatch.setattr(sys, "stderr", stream)
        assert list(_progress.progress("ab", 2, "Working")) == ["a", "b"]
        assert ("Working [##########          ] 1/2" in stream.getvalue()) == watched
