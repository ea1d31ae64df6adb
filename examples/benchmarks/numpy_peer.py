"""The phoneme model with NumPy, scikit-learn and SciPy alone: what a user would write instead."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

GRID, KS = np.arange(1.0, 257), np.array([1, 5, 11, 21])
INTERVALS = [(1, 256), (1, 17), (18, 36), (37, 56), (57, 76), (77, 100), (30, 65)]
TAUS = [1, 22, 25, 43, 50, 64, 75, 86, 107, 110, 128, 149, 171, 175, 192, 213, 234, 256]


def features(x):
    """The 140 distinct distances as (metric, features), each on its own columns only."""
    first = np.gradient(x, axis=1)
    views = [x, x - np.trapezoid(x)[:, None] / 255, first, np.gradient(first, axis=1)]
    points = np.linspace(0, 255, 20)
    left, root = np.minimum(points.astype(int), 254), np.sqrt(np.r_[0.5, np.ones(254), 0.5])
    for index, v in enumerate(views):
        for a, b in INTERVALS:
            yield "euclidean", v[:, a - 1 : b] * np.sqrt(np.r_[0.5, np.ones(b - a - 1), 0.5])
        for tau in TAUS:
            near = np.abs(GRID - tau) < 24
            yield "euclidean", v[:, near] * (root * np.exp(-0.5 * ((GRID - tau) / 6) ** 2))[near]
        yield "manhattan", v[:, left] + (points - left) * (v[:, left + 1] - v[:, left])
        numbers = [np.trapezoid(v), v.max(axis=1), v.min(axis=1)]
        for a, b in [(1, 17), (57, 76), (30, 65)]:
            numbers.append(np.abs(np.trapezoid(v[:, a - 1 : b]) / np.trapezoid(v[:, 36:56])))
        if index != 1:
            numbers += [
                v[:, a - 1] - v[:, b - 1] for a, b in [(15, 19), (34, 40), (54, 58), (74, 78)]
            ]
        yield from (("euclidean", number[:, None]) for number in numbers)


def votes(train, codes, metric, query=None):
    """Posteriors of shape (m, G, 4) from one neighbour search."""
    nearest = (
        NearestNeighbors(n_neighbors=21, metric=metric)
        .fit(train)
        .kneighbors(query, return_distance=False)
    )
    return (codes[nearest][:, None] == np.arange(5)[:, None]).cumsum(axis=2)[:, :, KS - 1] / KS


def posteriors(x, codes):
    return np.concatenate([votes(f, codes, metric) for metric, f in features(x)], axis=2)


def fit_and_predict(x, codes, x_new):
    """The Lasso path by warm-started L-BFGS-B, AIC, and prediction with the chosen members only."""
    from scipy.optimize import Bounds, minimize
    from scipy.special import log_softmax, softmax

    w = posteriors(x, codes)
    scale = np.sqrt(2 * w.var(axis=1, ddof=1).mean(axis=0))
    design, truth = (w / scale).reshape(-1, len(scale)), np.eye(5)[codes]

    def objective(c, lam):
        log_p = log_softmax((design @ c).reshape(-1, 5), axis=1)
        return lam * c.sum() - (truth * log_p).sum(), lam + (np.exp(log_p) - truth).ravel() @ design

    c, fits = np.zeros(len(scale)), []
    for lam in -objective(c, 0)[1].min() * np.geomspace(1, 0.01, 50):
        result = minimize(objective, c, (lam,), "L-BFGS-B", jac=True, bounds=Bounds(0, np.inf))
        c = result.x
        fits.append((2 * (result.fun - lam * c.sum()) + 2 * np.count_nonzero(c), c))
    weights = (min(fits, key=lambda fit: fit[0])[1] / scale).reshape(-1, 4)
    pairs = zip(weights, features(x), features(x_new), strict=True)
    return softmax(
        sum(votes(f, codes, m, new) @ c for c, (m, f), (_, new) in pairs if c.any()), axis=1
    )
