"""Imports of optional dependencies, with an error that says how to install a missing one."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import and return `module`, or raise an ImportError naming the pip `extra` that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. It comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the fknn_jax source folder.'
        ) from error
