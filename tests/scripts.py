"""Running Python in a new process, as a user would."""

import os
import subprocess
import sys


def run(*arguments, cwd, **settings):
    """Run Python with `arguments`, assert that it succeeds, and return the completed process.

    `settings` are additional environment variables.
    """
    environment = {k: v for k, v in os.environ.items() if k != "JAX_NUMPY_RANK_PROMOTION"}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done
