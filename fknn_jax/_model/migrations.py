"""Bringing the content of an older model file to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def upgrade(header: Header, arrays: Arrays) -> None:
    """Change the header and the arrays in place."""
    for migration in MIGRATIONS[header["version"] - 1 :]:
        migration(header, arrays)


def _to_version_2(header: Header, arrays: Arrays) -> None:
    """Version 1 had only built-in classes, and matched channels in the order of the members."""

    def instance(kind: str, on: Any = None, **settings: Any) -> dict[str, Any]:
        nested = {"on": instance(**on)} if on else {}
        return {"kind": kind, "module": None, "fields": settings | nested}

    header["semimetrics"] = [instance(**entry) for entry in header["semimetrics"]]
    if penalty := header["recipe"]["penalty"]:
        header["recipe"]["penalty"] = instance(penalty[0], ridge=penalty[1])
    header["members"] = [[*row, 0, None][:8] for row in header["members"]]

    names = [entry["name"] for entry in header["covariates"]]
    used = [covariate for _, _, _, _, covariate, *_ in header["members"]]
    order = [names.index(name) for name in dict.fromkeys([*used, *names])]
    header["covariates"] = [header["covariates"][old] for old in order]
    arrays |= {f"x/{new}": arrays[f"x/{old}"] for new, old in enumerate(order)}


def _only_added_keys(header: Header, arrays: Arrays) -> None:
    """Versions 3 and 4 added keys that were optional. Version 5 fills them in."""


def _to_version_5(header: Header, arrays: Arrays) -> None:
    """Before, one flag, "guarded", stood for the test against chance and for `prefer_local`."""
    optional = {"offset": None, "weak_signal": False, "stretched": False, "balanced": False}
    header |= optional | header
    recipe = header["recipe"]
    guarded, automatic = recipe.pop("guarded", False), recipe.setdefault("automatic", False)
    recipe |= {"test": guarded, "prefer_local": guarded and automatic}
    recipe.setdefault("max_features", None)
    recipe.setdefault("max_voters", None)
    if isinstance(select := recipe["select"], str):
        recipe["share"] = 0.03
    else:
        recipe |= {"select": "share", "share": select or 0.03}
    header["shrinkage"] = None


MIGRATIONS: tuple[Callable[[Header, Arrays], None], ...] = (
    _to_version_2,
    _only_added_keys,
    _only_added_keys,
    _to_version_5,
)
