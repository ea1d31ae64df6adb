"""The entry point of `python -m fknn_jax`, which runs the command-line program `fknn`."""

import sys

from fknn_jax._command.run import main

if __name__ == "__main__":
    sys.exit(main())
