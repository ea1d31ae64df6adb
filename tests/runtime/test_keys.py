import jax
import numpy as np
from numpy.testing import assert_array_equal
from scipy.stats import chisquare

from fknn_jax._runtime.keys import random_words, read_key, seed_of


def test_an_integer_and_jax_keys_made_from_it_give_the_same_seed():
    for key in (7, np.int64(7), jax.numpy.array(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert seed_of(key) == 7
        assert_array_equal(jax.jit(read_key)(key), [0, 7])
    assert seed_of(2**70 + 1) == 2**70 + 1


def test_draws_are_the_same_under_a_trace():
    traced = jax.jit(random_words, static_argnums=2)(read_key(3), 5, 100)
    assert_array_equal(traced, random_words(read_key(3), 5, 100))


def test_all_orders_are_equally_likely_across_keys_and_streams():
    for draws in (
        [random_words(read_key(0), stream, 4) for stream in range(4800)],
        [random_words(read_key(seed), 0, 4) for seed in range(4800)],
    ):
        counts = np.unique(np.argsort(draws, axis=1), axis=0, return_counts=True)[1]
        assert len(counts) == 24
        assert chisquare(counts).pvalue > 0.01
