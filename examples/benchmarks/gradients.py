"""The cost of a backward pass through a path, and learned scans against a fixed grid of them.

python examples/benchmarks/gradients.py PHONEME_FILE
"""

import sys
from functools import partial
from itertools import combinations

import jax
import numpy as np
from sets import Split, background, peak, planted
from timing import alternate, paper_split, phoneme_from_arguments, scaled_posteriors

import fknn_jax as fk

FIXED = fk.ensemble([fk.semimetrics.Scan(tau, 8) for tau in np.arange(8.5, 256, 16)], k=11)
EXPLICIT = {"penalty": fk.Lasso(), "select": 0.03}


def backward_pass(w, codes, penalty):
    lambdas = float(fk.lambda_max(w, codes, penalty)) * np.geomspace(1, 0.01, 50)

    def loss(w):
        return (fk.fit_path(w, codes, lambdas, penalty).coef ** 2).sum()

    jobs = {"forward": jax.jit(loss), "both": jax.jit(jax.value_and_grad(loss))}
    timed = alternate(
        {name: lambda job=job: jax.block_until_ready(job(w)) for name, job in jobs.items()}, 5
    )
    forward, both = (seconds for _, seconds, _ in timed.values())
    print(
        f"{type(penalty).__name__}, {w.shape[1]} classes: forward {1e3 * forward:.0f} ms, backward "
        f"{1e3 * (both - forward):.0f} ms ({both / forward - 1:.1f}×)",
        flush=True,
    )


def best_three(split):
    """Return the three fixed windows that together have the best leave-one-out likelihood."""
    classes, codes = np.unique(split.y, return_inverse=True)
    w = fk.posteriors(FIXED, split.x, codes, len(classes))
    triples = np.array(list(combinations(range(16), 3)))
    fit = partial(fk.fit_path, codes=codes, lambdas=np.ones(1), penalty=fk.Lasso())
    loglik = jax.lax.map(lambda triple: fit(w[:, :, triple]).loglik[0], triples)
    return fk.Ensemble(FIXED.members[i] for i in triples[loglik.argmax()])


def compare(split):
    """Return the position of the leading learned scan, and both test Brier scores."""
    models = [
        split.fit(ensemble=e, **EXPLICIT)
        for e in (fk.learn_scans(split.x, split.y), best_three(split))
    ]
    leader = models[0].ensemble.members[fk.importance(models[0]).argmax()].semimetric
    return leader.tau, *(
        fk.brier_score(split.truth, fk.predict_proba(m, split.new)) for m in models
    )


if __name__ == "__main__":
    x, codes = phoneme_from_arguments(__doc__)
    train, test = paper_split(codes)
    backward_pass(
        scaled_posteriors(x[codes < 2], codes[codes < 2], 2), codes[codes < 2], fk.Lasso()
    )
    for penalty in (fk.Lasso(), fk.ClassLasso(), fk.Cats(), fk.SparseCats()):
        backward_pass(scaled_posteriors(x[train], codes[train], 5), codes[train], penalty)

    curves, rng = background(sys.argv[1]), np.random.default_rng(0)
    centres = rng.uniform(20, 236, 10)
    rows = [compare(planted(curves, lambda m, at=at: 5 * peak(at, 2), rng)) for at in centres]
    taus, learned, fixed = np.transpose(rows)
    print(
        f"A narrow peak: found in {np.sum(np.abs(taus - 1 - centres) <= 4)} of 10 draws; "
        f"Brier {learned.mean():.4f} against {fixed.mean():.4f}, lower in {np.sum(learned < fixed)}"
    )
    _, learned, fixed = compare(Split(x[train], codes[train], x[test], codes[test]))
    print(f"Phonemes: Brier score {learned:.4f} against {fixed:.4f}")
