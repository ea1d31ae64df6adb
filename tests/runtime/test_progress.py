import io
import sys

from fknn_jax._runtime import progress as _progress


def test_progress_shows_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    for is_terminal in (True, False):
        stream = type(
            "Stream", (io.StringIO,), {"isatty": lambda self, answer=is_terminal: answer}
        )()
        monkeypatch.setattr(sys, "stderr", stream)
        assert list(_progress.progress("ab", 2, "Working")) == ["a", "b"]
        assert ("Working [##########          ] 1/2" in stream.getvalue()) == is_terminal
