"""Random labels on real curves: how often the default fit warns, and what its Brier score loses.

python examples/benchmarks/no_signal.py PHONEME_FILE
"""

import sys
import warnings

import numpy as np

import fknn_jax as fk

DRAWS = 30


def one_draw(curves, copies, rng):
    n, n_classes = rng.choice([30, 60]), rng.choice([2, 3])
    x, new = np.split(curves[rng.permutation(len(curves))[: n + 192]], [n])
    y, truth = (rng.permutation(len(a)) % n_classes for a in (x, new))
    groups = np.repeat(np.arange(n), copies)
    x = x[groups] + (copies > 1) * 0.3 * rng.normal(size=(len(groups), x.shape[1]))
    model = fk.fit(x, y[groups], groups=groups if copies > 1 else None)
    guessing = fk.brier_score(truth, np.full((len(new), n_classes), 1 / n_classes))
    return model.weak_signal, fk.brier_score(truth, fk.predict_proba(model, new)) / guessing - 1


if __name__ == "__main__":
    curves, rng = fk.io.read(sys.argv[1], label="g").x, np.random.default_rng(0)
    warnings.simplefilter("ignore", fk.WeakSignalWarning)
    for title, copies in [("Alone", 1), ("In triplicate", 3)]:
        warned, excess = np.mean([one_draw(curves, copies, rng) for _ in range(DRAWS)], axis=0)
        print(f"{title}: {warned:.0%} of {DRAWS} fits warn; Brier score {excess:+.1%} on guessing")
