"""A write that fails or is interrupted leaves the old file whole, and its error names the file."""

import errno
import os
import re
import warnings

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax._command.predictions import _write
from fknn_jax._report.markup import picture
from fknn_jax._runtime.outputs import replacing
from tests.data import SMALL, bumps


@pytest.fixture(scope="module")
def model():
    return fk.fit(*bumps(0, n=40, n_classes=2, height=4), ensemble=SMALL)


WRITERS = {
    "model.fknn": fk.save,
    "report.html": fk.report,
    "predictions.csv": lambda model, path: _write(path, [("case", np.arange(3))]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_old_file(model, name, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"{re.escape(name)}: No space left.*unchanged") as caught:
        WRITERS[name](model, path)
    assert caught.value.errno == errno.ENOSPC
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def write_half():
        with replacing(path) as file:
            file.write(b"ne")
            raise KeyboardInterrupt

    (path := tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(path) as file:
        file.write(b"new")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


@pytest.mark.parametrize(("title", "kind"), [("oak", "png"), ("橡树", "svg")])
def test_the_browser_draws_characters_that_matplotlib_lacks(title, kind):
    with warnings.catch_warnings(action="error"):
        assert f"data:image/{kind}" in picture(lambda ax: ax.set_title(title), "", (3, 2))
