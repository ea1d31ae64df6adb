"""The votes from `fk.posteriors`, checked against a direct implementation in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import SMALL, T, bumps, compilations

EVEN = np.arange(1.0, T + 1)
UNEVEN = np.r_[1, np.sort(np.random.default_rng(1).uniform(1.2, T - 0.2, T - 2)), T]
PAPER_METRICS = [
    sm.Eucl(), sm.Scan(9.5, 5), sm.ShortEucl(3.5, 11), sm.Mean(), sm.RelAreas((1, 6.5), (8, 20)),
    sm.Jump(4, 17.25), sm.Max(), sm.Min(), sm.Points([1, 7.5, 13, 24]),
]  # fmt: skip


def paper_ensemble(grid, metrics=PAPER_METRICS):
    return fk.ensemble(metrics, k=(1, 5), derivative=(0, 1, 2), centred=(False, True), grid=grid)


def assert_matches(ensemble, x, y, grid, query=None, groups=None, mismatches=0):
    """Assert that `fk.posteriors` agrees with the NumPy reference, and return its votes.

    Up to `mismatches` votes may differ, because float32 cannot order distances that are almost
    tied.
    """
    found = fk.posteriors(ensemble, x, y, 3, query, groups=groups)
    expected = reference.posteriors(ensemble.members, x, grid, y, 3, query, groups)
    wrong = (np.abs(found - expected) > 1e-6).any(axis=1)
    assert wrong.sum() <= mismatches, {
        str(ensemble.members[j]) for j in np.flatnonzero(wrong.any(axis=0))
    }
    return found


@pytest.mark.parametrize("grid", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_votes_match_the_formulas(grid, dtype):
    (x, y), new = bumps(), bumps(1, n=70)[0]
    mismatches = 4 if dtype == np.float32 else 0
    found = assert_matches(paper_ensemble(grid), x.astype(dtype), y, grid, mismatches=mismatches)
    assert_matches(
        paper_ensemble(grid), x.astype(dtype), y, grid, new.astype(dtype), mismatches=mismatches
    )
    assert found.dtype == dtype


@pytest.mark.parametrize("n", [60, 300])
@pytest.mark.parametrize("step", [1, 0.1])
def test_ties_share_their_votes(n, step, dtype):
    rng = np.random.default_rng(2)
    x, y = step * rng.integers(0, 3, (n, T)), rng.integers(0, 3, n)
    x[: n // 3] = x[0]
    exact = [m for m in PAPER_METRICS if not isinstance(m, sm.RelAreas | sm.Scan)]
    # Ties between whole numbers must be found exactly.
    mismatches = n // 50 if step == 0.1 and dtype == np.float32 else 0
    assert_matches(paper_ensemble(EVEN, exact), x, y, EVEN, mismatches=mismatches)
    assert_matches(paper_ensemble(EVEN, exact), x, y, EVEN, x[-50:], mismatches=mismatches)


def test_a_tie_by_hand():
    x = np.array([[0.0], [1], [-1], [1], [5]])
    ensemble = fk.ensemble([sm.Numeric(), sm.Eucl()], k=(2, 4))
    w = fk.posteriors(ensemble, x, np.array([0, 0, 1, 1, 1]), 2)
    assert_allclose(w[0, 0], [1 / 3, 1 / 3, 1 / 4, 1 / 4], rtol=1e-6)  # Three tie for two votes.
    assert_allclose(w[1, 0, :2], 1 / 2)  # A case's duplicate remains its neighbour.


@pytest.mark.parametrize("given", [np.float32, np.float64])
@pytest.mark.parametrize("n", [60, 300])
def test_a_large_offset_changes_nothing(given, n):
    x, y = bumps(n=n)
    x = (x + 1e5).astype(given)
    offset_invariant = [m for m in PAPER_METRICS if not isinstance(m, sm.RelAreas)]
    ensemble = paper_ensemble(EVEN, offset_invariant)
    # The reference gets the curves without the offset, whose rounding error would hide the ties.
    expected = reference.posteriors(ensemble.members, x.astype(np.float64) - 1e5, EVEN, y, 3)
    assert (np.abs(fk.posteriors(ensemble, x, y, 3) - expected) > 1e-6).mean() < 2e-4


def test_neighbours_are_right_where_distant_clusters_make_the_euclidean_bounds_loose():
    x, y = bumps(n=300)
    x = (x + 3000 * (np.arange(300) % 2)[:, None]).astype(np.float32)
    assert_matches(fk.ensemble(sm.Eucl(), k=(1, 5)), x, y, EVEN, mismatches=10)


@pytest.mark.parametrize("grouped", [False, True])
def test_untiled_search_with_ties_and_tight_clusters(grouped):
    x, y = bumps(n=1100)
    x = (10 * x).round() + 3000 * (np.arange(1100) % 2)[:, None] * (np.arange(1100) < 200)[:, None]
    x[-40:] = x[-1]
    ensemble = fk.ensemble([sm.ShortEucl(9, 12), sm.Points([3, 12]), sm.Max()], k=(1, 5))
    assert_matches(ensemble, x, y, EVEN, groups=np.arange(1100) // 3 if grouped else None)


def test_many_cases_and_large_k(x64):
    x, y = bumps(n=1100)
    assert_matches(
        fk.ensemble([sm.ShortEucl(9, 12), sm.Points([3, 12]), sm.Max()], k=(2, 70)), x, y, EVEN
    )


@pytest.mark.parametrize("n", [60, 300])
def test_groups_are_left_out_whole(n):
    x, y = bumps(n=n)
    assert_matches(
        SMALL, x, y, EVEN, groups=np.random.default_rng(0).integers(0, 9, n), mismatches=2
    )


@pytest.mark.parametrize("seed", range(3))
def test_row_order_never_matters(seed):
    x, y = bumps(seed)
    x, order = x.round(), np.random.default_rng(seed).permutation(len(x))
    w = np.asarray(fk.posteriors(SMALL, x, y, 3))
    assert_array_equal(fk.posteriors(SMALL, x[order], y[order], 3), w[order])
    assert_allclose(w.sum(axis=1), 1, rtol=1e-6)


def test_rounding_noise_is_a_tie(dtype):
    rng = np.random.default_rng(3)
    y = np.arange(60) % 3
    x = np.sin(EVEN)[None] + (10 * y + rng.uniform(size=60))[:, None]  # Only the level differs.
    ensemble = paper_ensemble(EVEN)
    w = np.asarray(fk.posteriors(ensemble, x, y, 3))
    ignores_level = [m.centred or m.derivative > 0 for m in ensemble.members]
    all_tied = (20 - np.eye(3)[y]) / 59
    assert_allclose(
        w[:, :, ignores_level],
        np.broadcast_to(all_tied[:, :, None], w[:, :, ignores_level].shape),
        atol=1e-6,
    )


def test_channels_and_dicts():
    (a, y), b = bumps(), bumps(1)[0]
    first = fk.ensemble(sm.Eucl(), k=(1, 5), covariate="a")
    both = first + fk.ensemble(sm.Eucl(), k=(1, 5), covariate="b", grid=UNEVEN)
    w = fk.posteriors(both, {"b": b, "a": a}, y, 3)
    assert_array_equal(w, fk.posteriors(both, np.stack([a, b], axis=1), y, 3))
    assert_allclose(w[:, :, 2:], reference.posteriors(both.members[2:], b, UNEVEN, y, 3), atol=1e-6)


def test_under_jit_and_vmap():
    xs = np.stack([(10 * bumps(seed, n=300)[0]).round() for seed in range(2)]).astype(np.float32)
    xs[1, :80] = xs[1, 0]  # So many ties that the shortlists fall short in this replicate.
    y = np.arange(300) % 3

    def both(ensemble, x, codes):
        return fk.posteriors(ensemble, x, codes, 3), fk.posteriors(ensemble, x, codes, 3, x[:7] + 1)

    found = jax.jit(jax.vmap(both, (None, 0, None)))(SMALL, xs, y)
    for replicate, x in enumerate(xs):
        for traced, eager in zip(found, both(SMALL, x, y), strict=True):
            assert_allclose(traced[replicate], eager, atol=1e-6)


def test_traced_nan_comes_out_as_nan():
    x, y = bumps()
    x[3, 10] = np.nan
    ensemble = fk.ensemble([sm.Eucl(), sm.Max()], k=1)
    assert jnp.isnan(jax.jit(lambda x: fk.posteriors(ensemble, x, y, 3))(x)).all()


def test_program_size_is_independent_of_the_number_of_members():
    x, y = bumps()

    def lines(size):
        ensemble = fk.ensemble([sm.Scan(t, 3) for t in np.linspace(1, T, size)], k=(1, 5))
        return len(str(jax.make_jaxpr(lambda x: fk.posteriors(ensemble, x, y, 3))(x)).splitlines())

    assert lines(400) <= 1.1 * lines(16)


def test_other_sizes_do_not_compile_again():
    x, y = bumps()
    for size in (1, 60):
        fk.posteriors(SMALL, x, y, 3, x[:size])
    with compilations() as seen:
        fk.posteriors(SMALL, x[:41], y[:41], 3)
        for size in (1, 17, 150):
            assert fk.posteriors(SMALL, x, y, 3, bumps(1, n=size)[0]).shape == (size, 3, len(SMALL))
    assert not seen


def test_phoneme_preset_on_real_curves(phoneme):
    x, codes = phoneme.x[::45], np.unique(phoneme.y[::45], return_inverse=True)[1]
    ensemble = fk.presets.phoneme()
    expected = reference.posteriors(ensemble.members, x, phoneme.grid, codes, 5)
    assert (np.abs(fk.posteriors(ensemble, x, codes, 5) - expected) > 1e-6).mean() < 2e-4


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"codes": np.arange(59) % 3}, ValueError, r"shape \(60,\)"),
        ({"codes": np.arange(60) % 4}, ValueError, "0 … 2"),
        ({"codes": np.zeros(60)}, TypeError, "integers"),
        ({"ensemble": fk.ensemble(sm.Eucl(), k=60)}, ValueError, "k = 60 is too large"),
        ({"ensemble": fk.ensemble(sm.ShortEucl(20, 30))}, ValueError, r"ShortEucl.*30 is outside"),
        ({"ensemble": fk.ensemble(sm.Scan(40, 3))}, ValueError, "outside the grid"),
        ({"query": np.zeros((3, T + 1))}, ValueError, "length 25"),
        ({"groups": np.arange(60) < 2}, ValueError, "only 2 cases"),
    ],
)
def test_bad_input(change, error, message):
    x, y = bumps()
    with pytest.raises(error, match=message):
        fk.posteriors(**{"ensemble": SMALL, "x": x, "codes": y, "n_classes": 3} | change)
