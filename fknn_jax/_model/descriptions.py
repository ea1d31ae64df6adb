"""Semi-metrics and labels as plain JSON values, and back."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fknn_jax import semimetrics
from fknn_jax.semimetrics._custom import UserFunction

KINDS = {name: getattr(semimetrics, name) for name in semimetrics.__all__ if name != "SemiMetric"}
TIMES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}

Functions = Mapping[str, Callable[..., Any]]


class Refusal(Exception):
    """A sound file that cannot be opened as it is."""


def describe_metric(metric: semimetrics.SemiMetric, functions: dict[str, Any]) -> dict[str, Any]:
    kind = type(metric).__name__
    if KINDS.get(kind) is not type(metric):
        raise TypeError(
            f"cannot save the semi-metric {kind}; wrap your function in Feature or Custom"
        )
    settings = {field.name: getattr(metric, field.name) for field in fields(metric)}
    if isinstance(metric, UserFunction):
        del settings["function"]
        if functions.setdefault(metric.name, metric.function) != metric.function:
            raise ValueError(
                f"two different functions are called {metric.name!r}; give each a name="
            )
    if "on" in settings:
        settings["on"] = describe_metric(settings["on"], functions)
    return {"kind": kind, **settings}


def rebuild_metric(entry: dict[str, Any], functions: Functions) -> semimetrics.SemiMetric:
    settings = dict(entry)
    if entry["kind"] not in KINDS:
        raise Refusal(f"the semi-metric {entry['kind']!r} is from a newer release; please upgrade")
    kind = KINDS[settings.pop("kind")]
    if issubclass(kind, UserFunction):
        if (name := settings["name"]) not in functions:
            raise Refusal(
                f"the model uses your function {name!r}, and files hold no code; "
                f"pass functions={{{name!r}: ...}} to load"
            )
        settings["function"] = functions[name]
    if "on" in settings:
        settings["on"] = rebuild_metric(settings["on"], functions)
    return kind(**settings)


def describe_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return [describe_label(part) for part in label]
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for name, kind in TIMES.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}
    raise TypeError(
        f"cannot save labels of type {type(label).__name__} without pickle; use text or numbers"
    )


def rebuild_label(entry: Any) -> Any:
    if isinstance(entry, dict):
        [(name, text)] = entry.items()
        return bytes.fromhex(text) if name == "bytes" else TIMES[name].fromisoformat(text)
    return tuple(map(rebuild_label, entry)) if isinstance(entry, list) else entry
