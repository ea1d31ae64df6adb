"""Finding third-party test data, which is kept outside the repository in `../shared`."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name):
    """Return the path of a file in `../shared`, or skip the test if the file is missing."""
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, third-party data that is not in the repository")
    return path
