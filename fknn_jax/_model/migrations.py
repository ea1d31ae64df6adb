"""Upgrading the content of an older model file to the current format, one version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def upgrade(header: Header, arrays: Arrays) -> None:
    """Convert the header and arrays of a model file to the current format version, in place."""
    for migration in MIGRATIONS[header["version"] - 1 :]:
        migration(header, arrays)


def _to_version_2(header: Header, arrays: Arrays) -> None:
    """Convert the content of a model file from format version 1 to version 2, in place.

    Version 1 could store only built-in semi-metrics and penalties, in a flatter form. It also
    matched channels to covariates in the order in which the members use them, so the covariates are
    put in that order.
    """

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
    """Do nothing: format versions 3 and 4 only added optional keys to the model file.

    The migration to version 5 fills in the defaults of those keys.
    """


def _to_version_5(header: Header, arrays: Arrays) -> None:
    """Convert the content of a model file from format version 4 to version 5, in place.

    Optional keys get their defaults. The flag "guarded" is split into "test" (run a permutation
    test) and "prefer_local" (favour members that use a small part of the curve). A number in
    "select", which is lambda as a fraction of its maximum, moves to "share".
    """
    optional = {"offset": None, "weak_signal": False, "stretched": False, "balanced": False}
    header |= optional | header
    recipe = header["recipe"]
    guarded, automatic = recipe.pop("guarded", False), recipe.setdefault("automatic", False)
    has_terms = bool(header["unpenalised"]) or header["offset"] is not None  # They had no test.
    recipe |= {"test": guarded and not has_terms, "prefer_local": guarded and automatic}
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
"""The functions that upgrade a model file. Entry i converts format version i + 1 to i + 2."""
