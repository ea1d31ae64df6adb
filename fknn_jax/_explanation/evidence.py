"""Where along its curves one case shows its class: what is lost when a stretch is replaced."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.covariates import Covariates, rows_of
from fknn_jax._logit.likelihood import log_probabilities
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._model.predict import scores_of

STAND_INS = 5
"""The training cases of other classes whose mean replaces a stretch."""
PROBED = 8


def evidence_along_grid(
    model: Model, case: Covariates, code: int, names: tuple[Name, ...]
) -> Float[np.ndarray, "C T"]:
    """Each stretch is replaced in all the named covariates at once. They share a grid."""
    cases, length = training_of(model).cases, case[names[0]].length
    others = (cases.voting_codes >= 0) & (cases.codes != code)
    stretches, steps = _stretches(length), _steps(model, names)
    variants = rows_of(case, np.zeros(len(stretches) + 1, int))
    for name, step in zip(names, steps, strict=True):
        curve, rivals = (
            case[name].values[0, ::step],
            np.asarray(cases.x[name].values)[others, ::step],
        )
        nearest = rivals[np.argsort(np.abs(rivals - curve).sum(axis=1), kind="stable")[:STAND_INS]]
        stand_in = nearest.mean(axis=0) if length > 1 else np.sort(rivals, axis=0)[len(rivals) // 2]
        patched = np.stack([curve, *(_patched(curve, stand_in, *ends) for ends in stretches)])
        variants[name] = replace(case[name], values=patched[:, ::step])
    margins, (total, cover) = _margins(model, variants, code), np.zeros((2, length))
    for (start, stop), loss in zip(stretches, margins[0] - margins[1:], strict=True):
        taper = np.bartlett(stop - start + 2)[1:-1]
        total[start:stop] += taper * loss / (stop - start)
        cover[start:stop] += taper
    return np.array([(total / cover)[::step] for step in steps])


def typical_evidence(
    model: Model, members: list[int], names: tuple[Name, ...]
) -> Float[np.ndarray, "C T"]:
    """Where some members find evidence for the true class in a few training cases, on average."""
    model = checked_model(model)
    cases, kept = training_of(model).cases, np.isin(np.arange(len(model.ensemble)), members)
    alone = replace(model, path=replace(model.path, coef=np.where(kept, model.path.coef, 0)))
    by_class = np.flatnonzero(cases.present)[np.argsort(cases.codes[cases.present], kind="stable")]
    chosen = np.unique(by_class[np.linspace(0, len(by_class) - 1, PROBED).astype(int)])
    each = [
        evidence_along_grid(alone, rows_of(cases.x, [i]), cases.codes[i], names) for i in chosen
    ]
    return np.maximum(np.mean(each, axis=0), 0)


def _steps(model: Model, names: tuple[Name, ...]) -> list[int]:
    """1 for the covariates whose grid runs like that of the first, and -1 for the others."""
    falls = [grid[0] > grid[-1] for grid in map(model.ensemble.grids.__getitem__, names)]
    return [1 if own == falls[0] else -1 for own in falls]


def _stretches(length: int) -> list[tuple[int, int]]:
    """The whole curve, and overlapping windows from half of it down to a 32nd, or four points."""
    found = [(0, length)]
    for parts in (2, 4, 8, 16, 32):
        if length >= 4 * parts:
            edges = np.linspace(0, length, 2 * parts + 1).round().astype(int)
            found += zip(edges[:-2], edges[2:], strict=True)
    return found


def _patched(curve: np.ndarray, stand_in: np.ndarray, start: int, stop: int) -> np.ndarray:
    """With the stand-in's stretch, tilted to meet the curve, since a step would be evidence too."""
    gaps = np.pad(curve - stand_in, 1)  # At the ends of the grid there is nothing to meet.
    patched = curve.copy()
    patched[start:stop] = (
        stand_in[start:stop] + np.linspace(gaps[start], gaps[stop + 1], stop - start + 2)[1:-1]
    )
    return patched


def _margins(model: Model, x: Covariates, code: int) -> Float[np.ndarray, " m"]:
    """The log odds of one class against the others on average."""
    recipe, scores = training_of(model).recipe, scores_of(model, x)
    scores = log_probabilities(scores, recipe.ordinal) if recipe.method == "logit" else scores
    return scores[code] - np.delete(scores, code, axis=0).mean(axis=0)
