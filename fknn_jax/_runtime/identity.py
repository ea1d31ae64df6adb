"""Naming a program so that it is the same in another process only if its code would be."""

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

_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"\0".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class _UserDefined(Exception):
    """Something that is not the library's, and so may mean other code next time."""


def program_key(signature: tuple[Any, ...], device: jax.Device) -> str | None:
    """None if the program contains a user's code, or if our own source cannot be read."""
    try:
        text = f"{_surroundings(device)} {_compiler_settings()} {_spell(signature)}"
    except _UserDefined:
        return None
    return hashlib.sha256(text.encode()).hexdigest() if _SOURCES else None


def _compiler_settings() -> list[Any]:
    """`XLA_FLAGS`, and JAX's settings of how hard the compiler optimises."""
    chosen = sorted(item for item in jax.config.values.items() if "optimization" in item[0])
    return [os.environ.get("XLA_FLAGS"), *chosen]


def _spell(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_spell, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spell((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if name.startswith(("fknn_jax.", "builtins.")) and "<" not in name:
            return name
    elif is_dataclass(value):
        return _spell((type(value), [getattr(value, field.name) for field in fields(value)]))
    raise _UserDefined


@cache
def _surroundings(device: jax.Device) -> str:
    versions = _SOURCE_DIGEST, sys.version, np.__version__, jax.__version__, jaxlib.__version__
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    return repr((versions, hardware, platform.machine(), _processor()))


def _processor() -> list[str]:
    """Its model and features. Home folders are often shared among unlike machines."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    prefixes = ("model", "flags", "Features", "CPU part", "isa", "cpu\t")
    return [line for line in first if line.startswith(prefixes)] or [
        platform.processor(),
        platform.node(),
    ]
