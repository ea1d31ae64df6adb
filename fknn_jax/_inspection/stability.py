"""Stability selection: how often each member gets weight in refits on random subsamples."""

from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.refits import refit
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.status import UninformativeVotes
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.keys import seed_of
from fknn_jax._runtime.progress import progress


def selection_frequency(
    model: Model, key: Any, *, repeats: int = 20, share: float = 0.75
) -> Float[np.ndarray, " p"]:
    """Return, for each member, the fraction of refits on random subsamples that give it weight.

    Subsamples are drawn without replacement, since a copy of a curve would be its own neighbour.

    Args:
        model: A fitted model. Its ensemble, settings and training data are used.
        key: A JAX key or an integer, which determines the subsamples.
        repeats: The number of subsamples.
        share: The fraction of each class that a subsample keeps. If the model was fitted with
            groups, it is the fraction of whole groups.

    Returns:
        One fraction for each member, in the order of `model.ensemble.members`.
    """
    if not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1, not {share}")
    rng, cases = np.random.default_rng(seed_of(key)), training_of(model).all_cases
    selected = np.zeros(len(model.ensemble))
    for _ in progress(range(read_count(repeats, "repeats")), repeats, "Refitting"):
        with suppress(UninformativeVotes):
            selected += refit(model, cases.keeping(_subsample_mask(cases, share, rng))).rfi > 0
    return selected / repeats


def _subsample_mask(cases: Cases, share: float, rng: np.random.Generator) -> Bool[np.ndarray, " n"]:
    """Return a mask that keeps a random `share` of each class.

    If there are groups, it keeps that share of whole groups instead, and leaves out at least one.
    """

    def draw_from(items: np.ndarray) -> np.ndarray:
        return rng.permutation(items)[: int(np.ceil(share * len(items)))]

    if cases.groups is not None:
        groups = np.unique(cases.groups[cases.present])
        if len(groups) < 3:
            raise ValueError(
                f"subsamples of whole groups need at least 3 groups, not {len(groups)}"
            )
        return np.isin(cases.groups, draw_from(groups)[: len(groups) - 1])
    kept = [
        draw_from(np.flatnonzero(cases.voting_codes == code)) for code in range(cases.n_classes)
    ]
    return np.isin(np.arange(len(cases.codes)), np.concatenate(kept))
