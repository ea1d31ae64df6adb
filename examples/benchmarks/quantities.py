"""The errors, intervals, findings and times of `regress`.

    python examples/benchmarks/quantities.py FOLDER [--part errors|peak|noise]

FOLDER holds NAME.npz with a training and a test set, and peers.csv with the RMSE of tuned
chemometric methods in its column `tuned`. The parts `peak` and `noise` use the sets' curves with
simulated responses.
"""

import argparse
import csv
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import savgol_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GroupKFold

import fknn_jax as fk

DRAWS = 20


def tuned_pls(x, y, groups):
    """Choose among six preprocessings and up to 25 components in five folds, and fit the best."""
    x = x.reshape(len(x), -1, x.shape[-1]).astype(float)
    snv = (x - x.mean(2, keepdims=True)) / (x.std(2, keepdims=True) + 1e-12)
    window = int(np.clip(x.shape[2] // 50, 5, 25)) | 1
    views = [x, snv, *(savgol_filter(v, window, 2, order) for v in (x, snv) for order in (1, 2))]
    views = [(v / v.std(0).mean(1, keepdims=True)).reshape(len(x), -1) for v in views]
    errors = np.zeros((len(views), 25))
    for train, test in GroupKFold(5).split(x, y, np.arange(len(y)) if groups is None else groups):
        for row, view in zip(errors, views, strict=True):
            pls = PLSRegression(25, scale=False).fit(view[train], y[train])
            by_components = (pls.transform(view[test]) * pls.y_loadings_).cumsum(axis=1)
            row += ((by_components + y[train].mean() - y[test, None]) ** 2).sum(axis=0)
    view, components = np.unravel_index(errors.argmin(), errors.shape)
    return PLSRegression(components + 1, scale=False).fit(views[view], y)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def errors(folder):
    print("| Set | RMSE | Over tuned | With 5 features | Coverage | First fit | Fit | Tuned PLS |")
    rows = []
    for peer in csv.DictReader((folder / "peers.csv").read_text().splitlines()):
        data = np.load(folder / f"{peer['dataset']}.npz")
        x, y, new, truth = (data[name] for name in ("x_train", "y_train", "x_test", "y_test"))
        options = {"grid": data.get("grid"), "groups": data.get("groups_train")}
        first = timed(fk.regress, x, y, **options)[1]
        model, again = timed(fk.regress, x, y, **options)
        few = fk.regress(x, y, max_features=5, **options)
        rmse, of_few = (fk.validate(each, new, truth).rmse for each in (model, few))
        low, high = fk.predict_interval(model, new).T
        covered, tuned = np.mean((low <= truth) & (truth <= high)), float(peer["tuned"])
        pls = timed(tuned_pls, x, y, options["groups"])[1]
        rows.append((rmse / tuned, of_few / tuned, covered))
        cells = [f"{rmse:.3g}", *(f"{a:.2f}" for a in rows[-1])]
        cells += [f"{seconds:.1f} s" for seconds in (first, again, pls)]
        print(f"| {peer['dataset']} | {' | '.join(cells)} |", flush=True)
    ratio, of_few = np.exp(np.log(rows).mean(axis=0))[:2]
    print(f"Geometric means {ratio:.3f} and {of_few:.3f}; coverage {np.mean(rows, axis=0)[2]:.3f}")


def peak(folder):
    """The response is the height of a narrow peak, between peaks that are three times as large."""
    t, shares = np.arange(200), []
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        centres, widths = (
            rng.permutation([25, 62, 100, 138, 175]) + rng.uniform(-6, 6, 5),
            np.r_[2.5, rng.uniform(5, 10, 4)],
        )
        heights = rng.normal(1, 0.3, (100, 5)) * np.r_[1, 3, 3, 3, 3]
        x = heights @ np.exp(-(((t - centres[:, None]) / widths[:, None]) ** 2) / 2)
        model = fk.regress(x + 0.05 * rng.normal(size=x.shape), heights[:, 0], grid=t)
        shares.append(
            fk.importance_along_grid(model)[0][abs(t - centres[0]) <= 3 * widths[0]].sum()
        )
    print(f"Importance on the peak: mean {np.mean(shares):.0f}%, least {min(shares):.0f}%")


def noise(folder):
    """Real curves get a random response, which is the same within a group."""
    for name, n in (("nir_tecator_fat", 60), ("nir_corn_oil", 56), ("dti_pasat", 60)):
        data, weak, spreads = np.load(folder / f"{name}.npz"), [], []
        x, groups = data["x_train"][:n], data.get("groups_train", np.arange(n))[:n]
        groups = np.unique(groups, return_inverse=True)[1]
        for seed in range(DRAWS):
            rng = np.random.default_rng(seed)
            y = (rng.normal if seed % 2 else rng.lognormal)(size=n)[groups]
            model = fk.regress(x, y, groups=groups)
            weak.append(model.weak_signal)
            spreads.append(
                np.sqrt(np.mean((fk.predict(model, data["x_test"]) - y.mean()) ** 2)) / y.std()
            )
        print(
            f"{name}: {sum(weak)} of {DRAWS} fits warn; the predictions differ from the mean by "
            f"{np.median(spreads):.2f} standard deviations",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"errors": errors, "peak": peak, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part in [options.part] if options.part else parts:
        parts[part](options.folder)
