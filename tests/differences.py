import jax
import numpy as np
from numpy.testing import assert_allclose

from tests.quick import quickly


def assert_gradients(loss, inputs, step=1e-6):
    """Assert that the gradient of `loss` matches central finite differences.

    Each leaf of the pytree `inputs` is checked along one random direction.
    """
    value_and_grad, rng = quickly(jax.value_and_grad(loss)), np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [np.asarray(leaf, np.float64) for leaf in leaves]

    def loss_after_moving(i, change):
        moved = [*leaves[:i], np.asarray(leaves[i] + change), *leaves[i + 1 :]]
        return value_and_grad(structure.unflatten(moved))[0]

    gradients = jax.tree.leaves(value_and_grad(structure.unflatten(leaves))[1])
    for i, gradient in enumerate(gradients):
        direction = rng.normal(size=np.shape(gradient))
        ahead = loss_after_moving(i, step * direction)
        behind = loss_after_moving(i, -step * direction)
        assert ahead != behind, f"input {i} has no effect"
        assert_allclose(
            np.sum(gradient * direction),
            (ahead - behind) / (2 * step),
            rtol=1e-3,
            err_msg=f"input {i}",
        )
