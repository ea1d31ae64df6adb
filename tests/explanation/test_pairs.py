"""Tests of the findings for pairs of classes: the hardest pair, and any that the user names."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import roc_auc_score

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._explanation.features import distinct_descriptions
from fknn_jax._explanation.pair_findings import hardest_pair_sentence
from fknn_jax._explanation.pairs import vote_auc
from tests.data import T, bumps

EARLY = fk.ensemble(sm.ShortEucl(1, 8), k=5)
BOTH = fk.ensemble([sm.ShortEucl(1, 8), sm.ShortEucl(15, 22)], k=5)


def one_easy_class(height, labels="abc", seed=0):
    """Simulate three classes. The first stands out early on the curve, and the third exceeds the
    second by `height` at position 19 alone."""
    x, y = bumps(seed, height=0)
    x[y == 0, :8] += 6
    x[y == 2, 18] += height
    return x, np.fromiter(labels, object)[y]


def fitted(x, y, members=BOTH, **options):
    return fk.fit(x, y, ensemble=members, penalty=fk.Lasso(10.0), **options)


def test_the_hardest_pair_is_found_where_the_model_has_no_member():
    x, y = one_easy_class(3)
    model = fitted(x, y, EARLY)
    assert "Hardest to tell apart are b and c: higher in c than in b near 19, by" in repr(model)
    missed = fk.features(model, pair=("c", "b"))[0]
    assert (missed.members, missed.rfi, missed.separates) == ((), 0, ())
    welch = stats.ttest_ind(x[y == "c", 18], x[y == "b", 18], equal_var=False)
    # The correction is for five tests at each point, and for all three pairs.
    assert_allclose(missed.contrast.interval, welch.confidence_interval(1 - 0.05 / (5 * T * 3)))
    ax = fk.plot.feature(model, 0, pair=("b", "c"), ax=Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == ["b", "c"]
    assert ax.lines[0].get_xdata()[0] == 19


def test_no_finding_is_invented_for_classes_that_are_alike():
    for seed in range(10):
        model = fitted(*one_easy_class(0, seed=seed))
        assert "b and c: no clear difference between them was found." in repr(model)
    assert "c and b: no clear difference" in fk.summary(model, pair=("c", "b"))


def test_a_faint_broad_difference_is_found_by_smoothing():
    x, y = one_easy_class(0)
    x[y == "c", 14:21] += x[y == "b", 14:21].mean(axis=0) - x[y == "c", 14:21].mean(axis=0) + 0.9
    assert "smoothed level higher in c than in b" in hardest_pair_sentence(fitted(x, y))


def test_a_pair_that_differs_in_spread_is_not_called_alike():
    x, y = one_easy_class(0)
    x[y == "c", 14:22] *= 4
    model = fitted(x, y, fk.ensemble([sm.ShortEucl(1, 8), sm.Sorted(15, 22)], k=5))
    assert "varies more in c than in b" in hardest_pair_sentence(model)


@pytest.mark.parametrize("labels", ["abc", [1.5, 2.5, 3.5], [(0, "a"), (0, "b"), (1, "a")]])
def test_each_pair_ranks_the_features_that_serve_it(labels):
    model = fitted(*one_easy_class(5, labels))
    for pair, start in [(labels[:2], 1), (labels[1:], 15)]:
        found = fk.features(model, pair=tuple(pair))
        assert found[0].span[0] == start
        assert found[0].rfi > 80
        assert sum(each.rfi for each in found) == pytest.approx(100)
        assert all({each.contrast.higher, each.contrast.lower} == {*pair} for each in found)


def test_the_hardest_pair_is_not_printed_twice_nor_for_two_classes():
    x, y = one_easy_class(3)
    x[y == "a", 18] += 1.5
    text = fk.summary(fitted(x, y), by="feature")
    assert text.count("in c than in b near 19") == 1
    assert "is given under “level between 15 and 22”" in text
    assert hardest_pair_sentence(fitted(*bumps(n_classes=2))) is None


def test_no_two_rows_print_the_same_sentence():
    x, y = bumps(n_classes=2, height=0)
    x[:, 12] += 4 * y
    members = fk.ensemble([sm.Points([13]), sm.ShortEucl(12, 14), sm.ShortEucl(9, 16)], k=5)
    model = fk.fit(x, y, ensemble=members, penalty=fk.Lasso(100.0))
    first, second, _ = fk.features(model)
    text = fk.summary(model, by="feature")
    assert text.count("near 13") == 1
    assert text.count(f"as for “{first.name}”") == text.count(f"as for “{second.name}”") == 1


def test_the_auc_of_votes_is_scikit_learns():
    votes, codes = np.random.default_rng(0).integers(4, size=(3, 60)), np.arange(60) % 3
    expected = roc_auc_score(codes[codes > 0] == 2, (votes[2] - votes[1])[codes > 0])
    assert vote_auc(votes, codes, (2, 1)) == pytest.approx(expected)


def test_a_bad_pair_is_refused_by_name():
    x, y = one_easy_class(3)
    model = fitted(x, y)
    for pair, message in [
        ("ab", "labels of two classes"),
        (("a", "b", "c"), "labels of two classes"),
        (("a", "z"), "'z', which is not one of the classes"),
        (("a", "a"), "two different classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            fk.features(model, pair=pair)
    with pytest.raises(ValueError, match="by feature"):
        fk.summary(model, by="member", pair=("a", "b"))
    with pytest.raises(ValueError, match="no training case"):
        fk.features(fitted(x, y, weights=1.0 * (y != "b")), pair=("a", "b"))


def test_one_contrast_is_not_given_again_in_other_words():
    contrast = fk.Contrast(13.0, 0, "a", "b", 4.0, (3.0, 5.0))
    shown = [
        SimpleNamespace(name=name, _finding=SimpleNamespace(contrast=contrast, description=text))
        for name, text in (("level", "higher in a"), ("shape", "level higher in a"))
    ]
    assert distinct_descriptions(shown) == ["higher in a", "as for “level”"]
