"""How often each member is selected when the training data change."""

from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.refits import refit
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.status import NothingToWeigh
from fknn_jax._runtime.checks import count
from fknn_jax._runtime.keys import seed_of
from fknn_jax._runtime.progress import progress


def selection_frequency(
    model: Model, key: Any, *, repeats: int = 20, share: float = 0.75
) -> Float[np.ndarray, " p"]:
    """For each member, the share of refits on subsamples in which it gets a nonzero weight.

    Subsamples are drawn without replacement, since a copy of a curve would be its own neighbour.

    Args:
        model: A fitted model. Its ensemble, settings and training data are used.
        key: A JAX key or an integer.
        repeats: The number of subsamples.
        share: How much of each class is kept, or of the groups if the model has groups.
    """
    if not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1, not {share}")
    rng, cases = np.random.default_rng(seed_of(key)), training_of(model).all_cases
    selected = np.zeros(len(model.ensemble))
    for _ in progress(range(count(repeats, "repeats")), repeats, "Refitting"):
        with suppress(NothingToWeigh):
            selected += refit(model, cases.keeping(_draw(cases, share, rng))).rfi > 0
    return selected / repeats


def _draw(cases: Cases, share: float, rng: np.random.Generator) -> Bool[np.ndarray, " n"]:
    def some(units: np.ndarray) -> np.ndarray:
        return rng.permutation(units)[: int(np.ceil(share * len(units)))]

    if cases.groups is not None:
        groups = np.unique(cases.groups[cases.present])
        if len(groups) < 3:
            raise ValueError(f"subsamples of whole groups need at least 3, not {len(groups)}")
        return np.isin(cases.groups, some(groups)[: len(groups) - 1])
    kept = [some(np.flatnonzero(cases.voting_codes == code)) for code in range(cases.n_classes)]
    return np.isin(np.arange(len(cases.codes)), np.concatenate(kept))
