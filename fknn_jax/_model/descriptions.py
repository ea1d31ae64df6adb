"""Converting semi-metrics, penalties and class labels to JSON values for saving, and back."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fknn_jax._logit.penalties import Penalty
from fknn_jax._runtime.subclasses import descendants
from fknn_jax.semimetrics._base import SemiMetric
from fknn_jax.semimetrics._custom import UserFunction

TIMES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}

Functions = Mapping[str, Callable[..., Any]]


class CannotLoad(Exception):
    """Raised for a model file that is intact but cannot be loaded, for example because it comes
    from a newer release or needs a user-defined function that was not supplied.
    """


def describe(value: Any, functions: dict[str, Any]) -> Any:
    """Return a label, setting, semi-metric or penalty as a value that JSON can store.

    User-defined functions and classes are stored by name only. They are added to `functions`, so
    that two different ones with the same name can be detected and refused.
    """
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, tuple):
        return [describe(part, functions) for part in value]
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, SemiMetric | Penalty):
        return _describe_instance(value, functions)
    for name, kind in TIMES.items():
        if isinstance(value, kind):
            return {name: value.isoformat()}
    raise TypeError(
        f"cannot save a label or field of type {type(value).__name__} without pickle; use text, "
        "numbers or tuples of them"
    )


def _describe_instance(instance: SemiMetric | Penalty, functions: dict[str, Any]) -> dict[str, Any]:
    kind = type(instance)
    settings = {field.name: getattr(instance, field.name) for field in fields(kind) if field.init}
    user_code: dict[str, Any] = {kind.__name__: kind} if _module_of(kind) else {}
    if isinstance(instance, UserFunction):
        user_code[instance.name] = settings.pop("function")
    for name, definition in user_code.items():
        if functions.setdefault(name, definition) != definition:
            raise ValueError(
                f"two different functions or classes are called {name!r}; give each a name="
            )
    described = {name: describe(value, functions) for name, value in settings.items()}
    return {"kind": kind.__name__, "module": _module_of(kind), "fields": described}


def rebuild(entry: Any, functions: Functions) -> Any:
    """Return the Python object for a JSON value that `describe` produced.

    User-defined functions are looked up by name in `functions`.
    """
    if isinstance(entry, list):
        return tuple(rebuild(part, functions) for part in entry)
    if not isinstance(entry, dict):
        return entry
    if "kind" not in entry:
        [(name, text)] = entry.items()
        return bytes.fromhex(text) if name == "bytes" else TIMES[name].fromisoformat(text)
    kind = _find_class(entry["kind"], entry["module"], functions)
    settings = {name: rebuild(value, functions) for name, value in entry["fields"].items()}
    if issubclass(kind, UserFunction):
        name = settings["name"]
        if name not in functions:
            raise _missing_code_error("function", name)
        settings["function"] = functions[name]
    try:
        return kind(**settings)
    except TypeError as error:
        if entry["module"]:
            raise CannotLoad(
                f"your class {kind.__name__} does not take the saved fields: {error}"
            ) from None
        raise


def _find_class(name: str, module: str | None, functions: Functions) -> type:
    """Return the semi-metric or penalty class that a model file refers to by name and module.

    It is taken from `functions`, or from the subclasses that the running program has already
    defined. Nothing is imported, so that a file cannot cause code to run.
    """
    given = functions.get(name)
    if module and isinstance(given, type):
        return given
    named = [c for base in (SemiMetric, Penalty) for c in descendants(base) if c.__name__ == name]
    if exact := [kind for kind in named if _module_of(kind) == module]:
        return exact[-1]  # The latest definition: a notebook may define a class several times.
    if not module:
        raise CannotLoad(f"the model uses {name!r}, which is from a newer release; please upgrade")
    # The user's class may have moved to another module. Accept it if it is unambiguous.
    moved = {_module_of(kind): kind for kind in named if _module_of(kind)}
    if len(moved) != 1:
        raise _missing_code_error("class", name)
    return moved.popitem()[1]


def _module_of(kind: type) -> str | None:
    """Return the module name to save for a user-defined class, or None for a built-in class.

    Built-in classes are saved without a module, so that later releases can move them.
    """
    return None if kind.__module__.startswith("fknn_jax.") else kind.__module__


def _missing_code_error(what: str, name: str) -> CannotLoad:
    return CannotLoad(
        f"the model uses your {what} {name!r}, and files hold no code; "
        f"pass functions={{{name!r}: ...}} to load"
    )
