"""Saying in one sentence how two classes differ: the two that a model finds hardest to tell apart,
or two that the user names."""

from collections.abc import Sequence

from fknn_jax._explanation.contrast import Contrast, whole_curve_finding
from fknn_jax._explanation.differences import Pair
from fknn_jax._explanation.features import ModelFeature, features, finding
from fknn_jax._explanation.pairs import hardest_pair
from fknn_jax._model.model import Model, checked_model, training_of

MAX_FEATURES_TRIED = 3
"""If two classes show no clear difference, this many of the regions of the curves that the model
uses, most important first, are checked for whether their votes separate the two all the same. More
take longer, and seldom change the answer."""


def hardest_pair_sentence(model: Model, shown: Sequence[ModelFeature] = ()) -> str | None:
    """Name the two classes that a model finds hardest to tell apart, and say how they differ.

    The result is None if the model has two classes, is no better than chance or has no nonzero
    weight. `shown` are the regions of the curves that are printed with the sentence. If one of them
    already states the difference, the sentence refers to it.
    """
    model = checked_model(model)
    pair = None if model.weak_signal else hardest_pair(model)
    if pair is None:
        return None
    first, second = model.classes[list(pair)]
    return f"Hardest to tell apart are {first} and {second}: {pair_sentence(model, pair, shown)}."


def pair_sentence(model: Model, pair: Pair, shown: Sequence[ModelFeature] = ()) -> str:
    """Say how two classes differ, or that no clear difference was found, without a full stop.

    A difference in the means is sought along all curves first. Then the regions of the curves that
    the model uses are tried for one in spread, correlation or a moving peak. `shown` are the
    regions that are printed with the sentence, whose descriptions it does not repeat.
    """
    model = checked_model(model)
    found, place = whole_curve_finding(model, pair), ""
    if not found.is_clear:
        first, second = model.classes[list(pair)]
        ranked = features(model, pair=(first, second))
        if not ranked or not finding(ranked[0]).is_clear:
            return _without_difference(model, pair, ranked)
        found, place = finding(ranked[0]), f"in “{ranked[0].name}”, "
    caveat = ""
    if names := training_of(model).cases.unpenalised_names:
        caveat = f"; this is not adjusted for {', '.join(map(str, names))}"
    for feature in shown:
        stated = finding(feature)
        is_same = stated.description == found.description or _agree(stated.contrast, found.contrast)
        if stated.is_clear and is_same:
            return f"their clearest difference is given under “{feature.name}”{caveat}"
    return f"{place}{found.description}{caveat}"


def _agree(a: Contrast | None, b: Contrast | None) -> bool:
    """Return whether two differences of class means have the same higher class, lower class,
    channel, position and derivative. The result is False if either is None."""
    fields = "higher", "lower", "covariate", "position", "derivative"
    return bool(a and b) and all(getattr(a, name) == getattr(b, name) for name in fields)


def _without_difference(model: Model, pair: Pair, ranked: Sequence[ModelFeature]) -> str:
    """Say that two classes show no clear difference, and name a region of the curves whose votes
    separate them all the same, if there is one among the first few of `ranked`."""
    labels = tuple(model.classes[sorted(pair)].tolist())
    for feature in ranked[:MAX_FEATURES_TRIED]:
        if labels in feature.separates:
            return (
                "no clear difference was found at any one position, but the training cases are "
                f"separated by “{feature.name}”"
            )
    return "no clear difference between them was found"
