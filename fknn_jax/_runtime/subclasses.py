"""Pytree registration and former method names for users' own distances and penalties.

These are subclasses of `SemiMetric` and `Penalty`.
"""

from contextlib import suppress
from dataclasses import fields
from functools import cache
from typing import Any

import jax


def alias_hooks(cls: type, former_names: dict[str, str]) -> None:
    """Make each overridable method of `cls` available under both its current and former name.

    `former_names` maps the current names to the private ones of release 0.1, so that subclasses
    written for that release still work.
    """
    for name, former in former_names.items():
        for defined, other in ((former, name), (name, former)):
            if defined in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[defined])


@cache
def ensure_pytree(cls: Any, always_data: str) -> None:
    """Register the dataclass `cls` as a JAX pytree, unless it is already registered.

    A field is static if it is declared so, or if it holds a string, bool, int or tuple. The field
    named `always_data` is exempt from the rule about types, so that it can be traced even if it
    holds an int.
    """

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        data: dict[str, Any] = {}
        static: dict[str, Any] = {}
        for field in fields(instance):
            value = getattr(instance, field.name)
            is_static = isinstance(value, str | int | tuple) and field.name != always_data
            if is_static or field.metadata.get("static"):
                static[field.name] = value
            else:
                data[field.name] = value
        return list(data.values()), (tuple(data), tuple(static.items()))

    def unflatten(structure: Any, data: Any) -> Any:
        names, static = structure
        instance: Any = object.__new__(cls)
        vars(instance).update(zip(names, data, strict=True), **dict(static))
        return instance

    with suppress(ValueError):  # The class is already registered.
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def descendants(cls: Any) -> list[type]:
    """All direct and indirect subclasses of `cls` that have been defined so far."""
    return [each for child in cls.__subclasses__() for each in (child, *descendants(child))]
