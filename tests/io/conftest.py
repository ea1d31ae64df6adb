import pytest

from fknn_jax.io import read


@pytest.fixture
def load(tmp_path):
    """A function that writes text or bytes to a temporary file and reads it with `fk.io.read`."""

    def load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load
