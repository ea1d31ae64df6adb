"""A fresh process fits and predicts one of the paper's splits, compilation included."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import alternate, paper_split, phoneme_from_arguments

JOBS = {
    "fknn_jax": """
import fknn_jax as fk
model = fk.fit(x, codes, ensemble=fk.presets.phoneme(), penalty=fk.Lasso(), select="aic")
p = fk.predict_proba(model, x_new)""",
    "scikit-learn and L-BFGS-B": """
import numpy_peer
p = numpy_peer.fit_and_predict(x, codes, x_new)""",
}
FRAME = """import numpy as np, sys
x, codes, x_new, codes_new = np.load(sys.argv[1]).values(){}
print(np.mean((p - np.eye(5)[codes_new]) ** 2))"""


def fresh(job, data, **settings):
    environment = os.environ | {"FKNN_CACHE_DIR": ""} | settings
    command = [sys.executable, "-c", FRAME.format(job), data]
    return lambda: float(
        subprocess.check_output(command, env=environment, cwd=Path(__file__).parent)
    )


if __name__ == "__main__":
    x, codes = phoneme_from_arguments(__doc__)
    train, test = paper_split(codes)
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/split.npz"
        np.savez(data, x[train], codes[train], x[test], codes[test])
        jobs = {name: fresh(job, data) for name, job in JOBS.items()}
        peer = JOBS["scikit-learn and L-BFGS-B"]  # Threaded BLAS can slow its small products.
        jobs["the same with one BLAS thread"] = fresh(peer, data, OPENBLAS_NUM_THREADS="1")
        cache = {"FKNN_CACHE_DIR": f"{folder}/programs"}
        jobs["fknn_jax with its programs on disk"] = fresh(JOBS["fknn_jax"], data, **cache)
        for name, (_, seconds, brier) in alternate(jobs, rounds=2).items():
            print(f"{name}: {seconds:.1f} s, Brier score {brier:.4f}")
