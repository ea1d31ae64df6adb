"""Tune each member's penalty weight by gradient descent on a held-out loss, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fknn_jax as fk

x, y, minutes = fk.datasets.simulate_cell_chip()
x, codes = x[:, 0], np.unique(y, return_inverse=True)[1]
train, tune, test = np.split(np.arange(120), [40, 80])
scans = [fk.semimetrics.Scan(tau, 15) for tau in range(30, 530, 30)]
members = fk.ensemble(scans, k=5, derivative=(0, 1), grid=minutes)
w, w_tune, w_test = (
    fk.posteriors(members, x[train], codes[train], 2, query) for query in (None, x[tune], x[test])
)


def loss(log_weights, w_new, codes_new):
    path = fk.fit_path(w, codes[train], [1.0], fk.Lasso(0.3), penalty_weights=jnp.exp(log_weights))
    return optax.softmax_cross_entropy_with_integer_labels(w_new @ path.coef[0], codes_new).mean()


both, optimiser = jax.jit(jax.value_and_grad(loss)), optax.adam(0.1)
start = log_weights = jnp.zeros(len(members))
state = optimiser.init(log_weights)
for _ in range(20):
    step, state = optimiser.update(both(log_weights, w_tune, codes[tune])[1], state)
    log_weights = optax.apply_updates(log_weights, step)

for name, cases, votes in [("tuning", tune, w_tune), ("test", test, w_test)]:
    before, after = (both(point, votes, codes[cases])[0] for point in (start, log_weights))
    print(f"Loss on the {name} cases: {before:.3f} before, {after:.3f} after")
print("The lightest penalty is on", members.members[log_weights.argmin()])
