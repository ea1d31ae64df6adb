"""Occlusion analysis: finding the parts of one case's curves that support a class.

Each window of the curve is replaced in turn by values from other classes, and the resulting drop in
the log odds is attributed to the points of that window.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.covariates import Covariates, rows_of
from fknn_jax._logit.likelihood import log_probabilities
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._model.predict import scores_of

REPLACEMENT_NEIGHBOURS = 5
"""The number of nearest training curves from other classes that are averaged to give the values
that replace a window of the explained curve.

With fewer, the replacement is noisier. With more, it is less like the curve being explained.
"""
OCCLUDED_CASES = 8
"""The number of training cases used to find which grid points matter to an ensemble member that
detects patterns anywhere on the curve. Windows of each case's curve are replaced in turn, and the
drops in the log odds are averaged over the cases.

More cases give a less noisy average, but each costs a prediction for every window.
"""


def evidence_along_grid(
    model: Model, case: Covariates, code: int, names: tuple[Name, ...]
) -> Float[np.ndarray, "C T"]:
    """Return how much each grid point of one case supports class `code`, by occlusion analysis.

    Each of many overlapping windows is replaced by the mean of similar curves from other classes,
    and the drop in the class's log odds is spread over the window's points. The channels in `names`
    share a grid and are replaced together. The result has one row for each, in its grid's order.
    """
    cases, length = training_of(model).cases, case[names[0]].length
    in_other_class = (cases.voting_codes >= 0) & (cases.codes != code)
    windows, directions = _occlusion_windows(length), _grid_directions(model, names)
    variants = rows_of(case, np.zeros(len(windows) + 1, int))  # Row 0 stays unchanged.
    for name, direction in zip(names, directions, strict=True):
        curve = case[name].values[0, ::direction]
        others = np.asarray(cases.x[name].values)[in_other_class, ::direction]
        if length > 1:
            by_distance = np.argsort(np.abs(others - curve).sum(axis=1), kind="stable")
            replacement = others[by_distance[:REPLACEMENT_NEIGHBOURS]].mean(axis=0)
        else:  # A number or category is replaced by the median of the other classes.
            replacement = np.sort(others, axis=0)[len(others) // 2]
        occluded = np.stack([curve, *(_occlude(curve, replacement, *ends) for ends in windows)])
        variants[name] = replace(case[name], values=occluded[:, ::direction])
    margins = _margins(model, variants, code)
    total, total_weight = np.zeros((2, length))
    for (start, stop), loss in zip(windows, margins[0] - margins[1:], strict=True):
        taper = np.bartlett(stop - start + 2)[1:-1]
        total[start:stop] += taper * loss / (stop - start)
        total_weight[start:stop] += taper
    return np.array([(total / total_weight)[::direction] for direction in directions])


def typical_evidence(
    model: Model, members: list[int], names: tuple[Name, ...]
) -> Float[np.ndarray, "C T"]:
    """Return how much each grid point helps the given ensemble `members` to predict the true class.

    All other members get weight 0. Windows of the channels in `names` are replaced in turn, and the
    drop in the log odds is averaged over a few training cases that are spread across the classes.
    The result has a row for each channel, and negative averages become 0.
    """
    model = checked_model(model)
    cases, kept = training_of(model).cases, np.isin(np.arange(len(model.ensemble)), members)
    reduced = replace(model, path=replace(model.path, coef=np.where(kept, model.path.coef, 0)))
    by_class = np.flatnonzero(cases.present)[np.argsort(cases.codes[cases.present], kind="stable")]
    chosen = np.unique(by_class[np.linspace(0, len(by_class) - 1, OCCLUDED_CASES).astype(int)])

    def averaged() -> Float[np.ndarray, "C T"]:
        by_case = [
            evidence_along_grid(reduced, rows_of(cases.x, [i]), cases.codes[i], names)
            for i in chosen
        ]
        return np.maximum(np.mean(by_case, axis=0), 0)

    weights = np.asarray(reduced.coef / reduced.scale)
    return cases.caches[model.ensemble].get_or_compute(
        ("evidence", names, weights.tobytes()), averaged
    )


def _grid_directions(model: Model, names: tuple[Name, ...]) -> list[int]:
    """Return a slice step for each named channel: 1 if its grid is stored in the same direction
    (ascending or descending) as that of the first channel, and -1 if it is reversed."""
    grids = [model.ensemble.grids[name] for name in names]
    descending = [grid[0] > grid[-1] for grid in grids]
    return [1 if is_descending == descending[0] else -1 for is_descending in descending]


def _occlusion_windows(length: int) -> list[tuple[int, int]]:
    """Return the (start, stop) indices of the windows that are replaced in an occlusion analysis.

    They are the whole curve, and half-overlapping windows of 1/2, 1/4, ... 1/32 of its length, as
    long as these have at least four points.
    """
    windows = [(0, length)]
    for parts in (2, 4, 8, 16, 32):
        if length >= 4 * parts:
            edges = np.linspace(0, length, 2 * parts + 1).round().astype(int)
            windows += zip(edges[:-2], edges[2:], strict=True)
    return windows


def _occlude(curve: np.ndarray, replacement: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return a copy of `curve` whose points `start:stop` are taken from `replacement`.

    A straight line is added to the inserted piece so that it joins the curve at both ends, because
    a step at the joins would itself change the prediction.
    """
    gaps = np.pad(curve - replacement, 1)  # Beyond the ends of the grid there is no gap to close.
    line = np.linspace(gaps[start], gaps[stop + 1], stop - start + 2)[1:-1]
    occluded = curve.copy()
    occluded[start:stop] = replacement[start:stop] + line
    return occluded


def _margins(model: Model, x: Covariates, code: int) -> Float[np.ndarray, " m"]:
    """Return, for each case in `x`, the mean log odds of class `code` against each other class.

    For a model without a logit, differences of probabilities take the place of log odds. For a
    numeric response, it is the prediction, with the sign reversed for the lower half.
    """
    recipe, scores = training_of(model).recipe, scores_of(model, x)
    if recipe.method == "least_squares":
        return -scores[0] if code else scores[0]
    if recipe.method == "logit":
        scores = log_probabilities(scores, recipe.ordinal)
    return scores[code] - np.delete(scores, code, axis=0).mean(axis=0)
