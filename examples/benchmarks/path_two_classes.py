"""The "aa" against "ao" lasso path, against adelie, glmnet and skglm.

Peers that are not installed are skipped: `pip install --no-deps adelie`, `pip install ipython
skglm`, and R with glmnet (Debian: r-cran-glmnet). Each peer runs at its loosest tolerance that
brings every objective within 1e-4, relatively, of a tight float64 solution.
"""

import contextlib
import importlib.util
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings

import jax
import numpy as np
from timing import alternate, phoneme_from_arguments, scaled_posteriors

import fknn_jax as fk

GLMNET = """
suppressMessages(library(glmnet)); glmnet.control(fdev = 0, devmax = 1)
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y"); v <- matrix(read("v"), length(y)); lambda <- read("lambdas") / length(y)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  start <- Sys.time()
  fit <- glmnet(v, y, "binomial", lambda = lambda, lower.limits = 0, intercept = FALSE,
                standardize = FALSE, thresh = as.numeric(line))
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  writeBin(as.vector(as.matrix(fit$beta)), "coef"); cat(seconds, "\\n"); flush(stdout())
}"""


def adelie(v, y, lambdas, threads):
    import adelie as ad

    v = np.asfortranarray(v)
    bounds = [ad.constraint.lower(np.zeros(1)) for _ in range(v.shape[1])]
    options = {"intercept": False, "early_exit": False, "progress_bar": False, "n_threads": threads}

    def solve(tol):
        state = ad.grpnet(
            v,
            ad.glm.binomial(y),
            constraints=bounds,
            lmda_path=lambdas / len(y),
            tol=tol,
            irls_tol=tol,
            **options,
        )
        return state.betas.toarray()

    return solve


def skglm(v, y, lambdas):
    from skglm import datafits, penalties, solvers

    v, signs, loss = np.asfortranarray(v), 2 * y - 1, datafits.Logistic()

    def solve(tol):
        solver, coef = solvers.ProxNewton(tol=tol, fit_intercept=False), [np.zeros(v.shape[1])]
        for lam in lambdas / len(y):
            penalty = penalties.L1(lam, positive=True)
            coef.append(solver.solve(v, signs, loss, penalty, coef[-1].copy(), v @ coef[-1])[0])
        return np.array(coef[1:])

    return solve


def glmnet(v, y, lambdas, stack, clock):
    """Runs in one R process, which times itself, so that the pipe and the files do not count."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    for name, array in {"v": v.T, "y": y, "lambdas": lambdas}.items():
        array.tofile(f"{folder}/{name}")
    with open(f"{folder}/serve.R", "w") as script:
        script.write(GLMNET)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    r = stack.enter_context(subprocess.Popen(["Rscript", "serve.R"], cwd=folder, **pipes))

    def solve(tol):
        print(tol, file=r.stdin, flush=True)
        clock.append(float(r.stdout.readline()))
        return np.fromfile(f"{folder}/coef").reshape(-1, v.shape[1])

    return solve


def main(stack, rounds=31):
    x, codes = phoneme_from_arguments(__doc__)
    x, codes = x[codes < 2], codes[codes < 2]
    w = scaled_posteriors(x, codes, 2)
    v, y = np.asarray(w[:, 0] - w[:, 1], np.float64), 1.0 - codes
    lambdas = float(fk.lambda_max(w, codes, fk.Lasso())) * np.geomspace(1, 0.01, 50)

    def objective(coef):
        odds = np.asarray(coef, np.float64) @ v.T
        return (np.logaddexp(0, odds) - y * odds).sum(axis=1) + lambdas * np.asarray(
            coef, np.float64
        ).sum(axis=1)

    with jax.enable_x64(True):
        best = objective(
            fk.fit_path(np.asarray(w, np.float64), codes, lambdas, fk.Lasso(), tol=1e-9).coef
        )

    def excess(coef):
        return np.max(objective(coef) / best - 1) if len(coef) == len(best) else np.inf

    def ours(tol):
        return fk.fit_path(w, codes, lambdas, fk.Lasso(), **tol).coef.block_until_ready()

    peers, r_clock = {"fknn_jax, as loose as the peers": lambda tol: ours({"tol": tol})}, []
    if importlib.util.find_spec("adelie"):
        peers |= {f"adelie, {n} thread(s)": adelie(v, y, lambdas, n) for n in (1, 2)}
    if shutil.which("Rscript"):
        peers["glmnet"] = glmnet(v, y, lambdas, stack, r_clock)
    if importlib.util.find_spec("skglm"):
        peers["skglm"] = skglm(v, y, lambdas)
    start = time.perf_counter()
    ours({})
    first = time.perf_counter() - start
    jobs = {"fknn_jax": lambda: ours({})}
    for name, solve in peers.items():
        tol = next((t for t in 10.0 ** np.arange(-2, -12, -0.5) if excess(solve(t)) <= 1e-4), 1e-12)
        jobs[name] = lambda solve=solve, tol=tol: solve(tol)
    time.sleep(1)
    timed = alternate(jobs, rounds)
    print(f"n = {len(w)}, {w.shape[2]} members. fknn_jax's first call: {first:.1f} s")
    for name, (_, seconds, coef) in timed.items():
        seconds = statistics.median(r_clock[-rounds:]) if name == "glmnet" else seconds
        ratio = seconds / timed["fknn_jax"][1]
        print(f"{name}: {1e3 * seconds:.0f} ms ({ratio:.1f}×), objective within {excess(coef):.0e}")


if __name__ == "__main__":
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        main(stack)
