"""Five-class paths at n = 750, against one plain FISTA that is vmapped over lambdas from zero.

The plain solver has backtracking and restart, and stops on the same conditions: a violation of at
most 1e-3 of lambda. The lambdas are the default ones for this size, down to lambda max / 100.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp
from timing import alternate, paper_split, phoneme_from_arguments, scaled_posteriors

import fknn_jax as fk

TOL = 1e-3


def rms(c):
    return jnp.sqrt(jnp.mean(c**2, axis=0))


@partial(jax.jit, static_argnames="kind")
def plain_path(w, codes, lambdas, kind):
    v = (w[:, :-1] - w[:, -1:]).transpose(1, 0, 2)
    design = v.reshape(1, -1, v.shape[2]) if kind is fk.Lasso else v
    truth = jax.nn.one_hot(codes, w.shape[1], axis=0)[:-1]

    def forward(c):
        return jnp.einsum("brp,bp->br", design, c).reshape(truth.shape)

    def residuals(odds):
        return (
            jax.nn.softmax(jnp.concatenate([odds, jnp.zeros_like(odds[:1])]), axis=0)[:-1] - truth
        )

    def prox(u, amount):
        u = jnp.maximum(u, 0)
        return u * jnp.maximum(1 - amount / jnp.maximum(rms(u) if kind is fk.Cats else u, 1e-30), 0)

    def solve(lam):
        def step(s):
            r = residuals(s["ahead odds"])
            gradient = jnp.einsum("brp,br->bp", design, r.reshape(len(design), -1))
            c = prox(s["ahead"] - gradient / s["lipschitz"], lam / s["lipschitz"])
            move = c - s["ahead"]
            odds_move = forward(move)
            odds = s["ahead odds"] + odds_move
            # Curvature from the gradients: a difference of losses drowns in float32 rounding.
            fits = jnp.sum((residuals(odds) - r) * odds_move) <= s["lipschitz"] * jnp.sum(move**2)
            t = jnp.where(jnp.sum(move * (c - s["c"])) < 0, 1, s["t"])
            t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
            beta = (t - 1) / t_next
            taken = {
                "c": c,
                "odds": odds,
                "ahead": c + beta * (c - s["c"]),
                "ahead odds": odds + beta * (odds - s["odds"]),
                "t": t_next,
                "lipschitz": 0.95 * s["lipschitz"],
                "violation": s["lipschitz"] * jnp.abs(move).max(),
                "steps": s["steps"] + 1,
            }
            retried = s | {"lipschitz": 2 * s["lipschitz"], "steps": s["steps"] + 1}
            return jax.tree.map(partial(jnp.where, fits), taken, retried)

        c, odds = jnp.zeros((len(design), v.shape[2])), jnp.zeros_like(truth)
        start = {"c": c, "ahead": c, "odds": odds, "ahead odds": odds, "t": 1.0, "steps": 0}
        start |= {"lipschitz": 1.0 * len(w), "violation": jnp.inf}
        last = jax.lax.while_loop(
            lambda s: (s["violation"] > TOL * lam) & (s["steps"] < 20_000), step, start
        )
        return last["c"], last["steps"]

    return jax.vmap(solve)(lambdas)


def objective(w, codes, lambdas, coef, kind):
    w, c = (
        np.asarray(w, np.float64),
        np.asarray(coef, np.float64).reshape(len(lambdas), -1, w.shape[2]),
    )
    odds = np.einsum(
        "ngp,lgp->lng", w[:, :-1] - w[:, -1:], np.broadcast_to(c, (len(c), 4, c.shape[2]))
    )
    odds = np.pad(odds, ((0, 0), (0, 0), (0, 1)))
    size = 2 * np.linalg.norm(c, axis=1).sum(axis=1) if kind is fk.Cats else c.sum(axis=(1, 2))
    return (logsumexp(odds, axis=2) - odds[:, np.arange(len(w)), codes]).sum(
        axis=1
    ) + lambdas * size


def compare(w, codes, kind):
    lambdas = float(fk.lambda_max(w, codes, kind())) * np.geomspace(1, 0.01, 50)
    jobs = {
        "ours": lambda: jax.block_until_ready(fk.fit_path(w, codes, lambdas, kind(), tol=TOL)),
        "plain": lambda: jax.block_until_ready(plain_path(w, codes, lambdas, kind)),
    }
    (first, ours, path), (_, plain, (coef, steps)) = alternate(jobs, rounds=3).values()
    gap = (
        objective(w, codes, lambdas, path.coef, kind) / objective(w, codes, lambdas, coef, kind) - 1
    )
    print(
        f"{kind.__name__}: {1e3 * ours:.0f} ms (first call {first:.1f} s, "
        f"{path.converged.sum()} converged), "
        f"plain {1e3 * plain:.0f} ms ({steps.max()} iterations): {plain / ours:.1f}× faster; "
        f"objectives within {np.abs(gap).max():.0e}"
    )


if __name__ == "__main__":
    x, codes = phoneme_from_arguments(__doc__)
    train = paper_split(codes)[0]
    w = scaled_posteriors(x[train], codes[train], 5)
    for kind in (fk.Lasso, fk.ClassLasso, fk.Cats):
        compare(w, codes[train], kind)
