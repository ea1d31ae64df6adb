"""Keys for the on-disk cache of compiled programs.

Two processes compute the same key only if they would compile the same program.
"""

import hashlib
import os
import platform
import sys
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_NEVER_COMPILED = {"io", "plot", "_command", "_report", "_inspection", "_explanation"}
"""The folders from which no compiled program can get code, so that editing them recompiles none."""
_SOURCES = sorted(
    path
    for path in _PACKAGE.rglob("*.py")
    if path.relative_to(_PACKAGE).parts[0] not in _NEVER_COMPILED
)
_SOURCE_DIGEST = hashlib.sha256(b"\0".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class _UserDefined(Exception):
    """Raised for an object from outside the library, whose code a cache key cannot capture."""


def program_key(signature: tuple[Any, ...], device: jax.Device) -> str | None:
    """The key under which the program compiled for `signature` and `device` is cached on disk.

    `signature` holds the function, its static arguments, and the shapes and types of the others.
    The key is a hash that also covers the library's source, the software versions, the compiler's
    settings and the hardware. It is None, meaning that the program must not be stored, if the
    signature contains a user's code or the library's source files cannot be found.
    """
    try:
        text = f"{_environment(device)} {_compiler_settings()} {_describe(signature)}"
    except _UserDefined:
        return None
    return hashlib.sha256(text.encode()).hexdigest() if _SOURCES else None


def _compiler_settings() -> list[Any]:
    """The `XLA_FLAGS` environment variable, and JAX's settings for the optimisation effort."""
    chosen = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    return [os.environ.get("XLA_FLAGS"), *chosen]


def _describe(value: Any) -> str:
    """Describe `value` by a string that is the same in every process, for use in a cache key.

    Raises `_UserDefined` for anything that has no such description, such as a user's function.
    """
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if name.startswith(("fknn_jax.", "builtins.")) and "<" not in name:
            return name
    elif is_dataclass(value):
        return _describe((type(value), [getattr(value, field.name) for field in fields(value)]))
    raise _UserDefined


@cache
def _environment(device: jax.Device) -> str:
    """A hash of the library's source, the software versions and the hardware, for a cache key."""
    versions = _SOURCE_DIGEST, sys.version, np.__version__, jax.__version__, jaxlib.__version__
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    return repr((versions, hardware, platform.machine(), _processor()))


def _processor() -> list[str]:
    """Strings that identify the CPU's model and instruction sets, or else the host's name.

    They belong in the cache key because different machines often share one home folder.
    """
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    prefixes = ("model", "flags", "Features", "CPU part", "isa", "cpu\t")
    description = [line for line in first if line.startswith(prefixes)]
    return description or [platform.processor(), platform.node()]
