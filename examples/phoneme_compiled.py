"""A small study of the phoneme data in one compiled call.

    python examples/phoneme_compiled.py FILE

It fits the paper's three penalties along whole paths, bootstraps the lasso, and tests it against
permuted labels. FILE is https://hastie.su.domains/ElemStatLearn/datasets/phoneme.data.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import fknn_jax as fk

PENALTIES = {"Lasso": fk.Lasso(), "ClassLasso": fk.ClassLasso(), "Cats": fk.Cats()}
ENSEMBLE = fk.presets.phoneme()
CASES, RESAMPLES, PERMUTATIONS = 150, 20, 99


def fit(x, codes, speakers, penalty, select):
    return fk.fit(
        x, codes, n_classes=5, groups=speakers, ensemble=ENSEMBLE, penalty=penalty, select=select
    )


@jax.jit
def study(x, codes, speakers, new, truth, key):
    def along_path(penalty):
        model = fit(x, codes, speakers, penalty, "bic")
        brier = jax.vmap(fk.brier_score, (None, 0))(truth, fk.predict_path(model, new))
        return model.converged, model.lambda_, brier[model.index], brier.min()

    def resampled(key):
        # The copies of a case have one speaker, so they do not vote for each other.
        rows = jax.random.randint(key, (CASES,), 0, CASES)
        model = fit(x[rows], codes[rows], speakers[rows], fk.Lasso(), 0.05)
        return model.converged, fk.importance(model)

    def loglik(labels):
        model = fit(x, labels, speakers, fk.Lasso(), 0.05)
        return model.converged, model.path.loglik[-1]

    first, second = jax.random.split(key)
    permuted = jax.random.permutation(second, jnp.tile(codes, (PERMUTATIONS, 1)), 1, True)
    return (
        {name: along_path(penalty) for name, penalty in PENALTIES.items()},
        jax.vmap(resampled)(jax.random.split(first, RESAMPLES)),
        jax.vmap(loglik)(jnp.concatenate([codes[None], permuted])),
    )


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file")
data = fk.io.read(parser.parse_args().file, label="g")
codes = np.unique(data.y, return_inverse=True)[1]
speakers = np.unique(data.columns["speaker"], return_inverse=True)[1]
order = np.random.default_rng(0).permutation(len(codes))
train = order[:CASES]
test = order[~np.isin(speakers[order], speakers[train])][:500]  # Only speakers that are new.

paths, (settled, shares), (solved, logliks) = jax.device_get(
    study(
        data.x[train], codes[train], speakers[train], data.x[test], codes[test], jax.random.key(0)
    )
)
converged = np.r_[[result[0] for result in paths.values()], settled, solved]
print(f"{converged.sum()} of {len(converged)} fits converged.\n")
print("penalty     lambda by BIC  test Brier score  best on the path")
for name, (_, lambda_, chosen, best) in paths.items():
    print(f"{name:<11} {lambda_:13.2f} {chosen:17.4f} {best:17.4f}")
print(f"\nThe members with the most weight in {RESAMPLES} bootstrap samples:")
for index in np.argsort(-shares.mean(axis=0))[:3]:
    selected = np.mean(shares[:, index] > 0)
    print(f"{shares[:, index].mean():5.1f}%, in {selected:.0%} of them: {ENSEMBLE.members[index]}")
print(f"\nPermutation test of the log-likelihood: p = {np.mean(logliks >= logliks[0]):.2f}")
