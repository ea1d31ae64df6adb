"""What the two base classes that users extend have in common."""

from contextlib import suppress
from dataclasses import fields
from functools import cache
from typing import Any

import jax


def alias_hooks(kind: type, former_names: dict[str, str]) -> None:
    """Let a class define or call a hook by its name or by the private one of release 0.1."""
    for name, former in former_names.items():
        for defined, other in ((former, name), (name, former)):
            if defined in vars(kind) and other not in vars(kind):
                setattr(kind, other, vars(kind)[defined])


@cache
def ensure_pytree(kind: Any, always_data: str) -> None:
    """Register a dataclass unless its author has. Text, flags, counts and tuples are static."""

    def flatten(instance: Any) -> tuple[list[Any], Any]:
        data: dict[str, Any] = {}
        fixed: dict[str, Any] = {}
        for field in fields(instance):
            value = getattr(instance, field.name)
            is_fixed = isinstance(value, str | int | tuple) and field.name != always_data
            (fixed if is_fixed or field.metadata.get("static") else data)[field.name] = value
        return list(data.values()), (tuple(data), tuple(fixed.items()))

    def unflatten(structure: Any, data: Any) -> Any:
        names, fixed = structure
        instance: Any = object.__new__(kind)
        vars(instance).update(zip(names, data, strict=True), **dict(fixed))
        return instance

    with suppress(ValueError):
        jax.tree_util.register_pytree_node(kind, flatten, unflatten)


def descendants(kind: Any) -> list[type]:
    """The subclasses that have been defined, at any depth."""
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]
