"""Lambda paths for several ridge values in one compiled program, on simulated data."""

import jax
import numpy as np

import fknn_jax as fk
from fknn_jax import semimetrics as sm

x, y, minutes = fk.datasets.simulate_cell_chip()
x, codes = x[:, 0], np.unique(y, return_inverse=True)[1]
scans = [sm.Scan(tau, 15) for tau in np.linspace(20, 520, 26)]
ensemble = fk.ensemble(scans, k=(1, 5, 11), derivative=(0, 1), grid=minutes)


def path_with(ridge):
    """Fit 50 lambdas with this ridge, and score each of them on held-out runs."""
    model = fk.fit(x[:90], codes[:90], ensemble=ensemble, penalty=fk.Lasso(ridge), select="bic")
    probabilities = fk.predict_path(model, x[90:])
    return model.path, jax.vmap(fk.brier_score, (None, 0))(codes[90:], probabilities)


ridges = np.array([0.0, 1.0, 10.0])
paths, brier = jax.jit(jax.vmap(path_with))(ridges)
print(f"Simulated data. {paths.converged.sum()} of {paths.converged.size} fits converged.")
print("ridge  lambda  members  held-out Brier score")
for r, ridge in enumerate(ridges):
    for step in (9, 29, 49):
        members = np.count_nonzero(paths.coef[r, step])
        print(f"{ridge:5g} {paths.lambdas[r, step]:7.2f} {members:8d} {brier[r, step]:9.4f}")
