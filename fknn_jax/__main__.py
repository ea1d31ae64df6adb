"""`python -m fknn_jax` is the command `fknn`."""

import sys

from fknn_jax._command.run import main

if __name__ == "__main__":
    sys.exit(main())
