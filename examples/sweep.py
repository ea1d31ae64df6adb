"""Lambda paths for several ridge values in one compiled program, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np

import fknn_jax as fk
from fknn_jax import semimetrics as sm

x, y, minutes = fk.datasets.simulate_cell_chip()
x, codes = x[:, 0], np.unique(y, return_inverse=True)[1]
scans = [sm.Scan(tau, 15) for tau in np.linspace(20, 520, 26)]
ensemble = fk.ensemble(scans, k=(1, 5, 11), derivative=(0, 1), grid=minutes)


@jax.jit
def sweep(x, codes, x_new, codes_new, ridges, shares):
    w = fk.posteriors(ensemble, x, codes, 2)
    w_new = fk.posteriors(ensemble, x, codes, 2, query=x_new)
    lambdas = shares * fk.lambda_max(w, codes, fk.Lasso())
    paths = jax.vmap(lambda ridge: fk.fit_path(w, codes, lambdas, fk.Lasso(ridge)))(ridges)
    probabilities = jax.nn.softmax(jnp.einsum("mgp,rlp->rlmg", w_new, paths.coef))
    errors = probabilities - jax.nn.one_hot(codes_new, 2)[None, None]
    return paths, jnp.mean(errors**2, axis=(2, 3))


ridges, shares = np.array([0.0, 1.0, 10.0]), np.geomspace(1, 0.01, 30)
paths, brier = sweep(x[:90], codes[:90], x[90:], codes[90:], ridges, shares)
print(f"Simulated data. {paths.converged.sum()} of {paths.converged.size} fits converged.")
print("ridge  lambda  members  held-out Brier score")
for r, ridge in enumerate(ridges):
    for step in (9, 19, 29):
        members = np.count_nonzero(paths.coef[r, step])
        print(f"{ridge:5g} {paths.lambdas[r, step]:7.2f} {members:8d} {brier[r, step]:9.4f}")
