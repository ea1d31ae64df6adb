import jax
import numpy as np
from numpy.testing import assert_allclose

from tests.quick import quickly


def assert_gradients(loss, inputs, step=1e-6):
    """The gradient against central differences, along a random direction in each input."""
    both, rng = quickly(jax.value_and_grad(loss)), np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [np.asarray(leaf, np.float64) for leaf in leaves]
    for i, gradient in enumerate(jax.tree.leaves(both(structure.unflatten(leaves))[1])):
        direction = rng.normal(size=np.shape(gradient))
        ahead, behind = (
            both(
                structure.unflatten(
                    [*leaves[:i], np.asarray(leaves[i] + h * direction), *leaves[i + 1 :]]
                )
            )[0]
            for h in (step, -step)
        )
        assert ahead != behind, f"input {i} has no effect"
        assert_allclose(
            np.sum(gradient * direction),
            (ahead - behind) / (2 * step),
            rtol=1e-3,
            err_msg=f"input {i}",
        )
