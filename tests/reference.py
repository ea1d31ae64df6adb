"""Reference versions of the paper's semi-metrics and of the k-NN vote, in float64 NumPy.

They share no computation with the library, so tests can check it against them.
"""

import numpy as np

from fknn_jax import semimetrics as sm


def at(x, grid, positions):
    """Return each curve interpolated linearly at `positions`."""
    return np.stack([np.interp(positions, grid, curve) for curve in x])


def on_interval(x, grid, start, stop):
    nodes = np.unique(np.r_[start, grid[(grid > start) & (grid < stop)], stop])
    return at(x, grid, nodes), nodes


def area(x, grid, ends):
    return np.trapezoid(*on_interval(x, grid, *ends))


def view(x, grid, centred, derivative):
    """Return the curves, centred if asked, and then differentiated `derivative` times."""
    x = np.asarray(x, np.float64)
    if centred:
        x = x - np.trapezoid(x, grid)[:, None] / (grid[-1] - grid[0])
    for _ in range(derivative):
        x = np.gradient(x, grid, axis=1)
    return x


def distances(metric, query, train, grid):
    """Return the distances from m query curves to n training curves, in shape (m, n)."""

    def differences(feature):
        return feature(query)[:, None] - feature(train)[None]

    match metric:
        case sm.Eucl():
            return np.sqrt(np.trapezoid(differences(lambda x: x) ** 2, grid))
        case sm.Scan(tau, sigma):
            phi = np.exp(-0.5 * ((grid - tau) / sigma) ** 2)
            return np.sqrt(np.trapezoid((phi * differences(lambda x: x)) ** 2, grid))
        case sm.ShortEucl(start, stop):
            nodes = on_interval(train, grid, start, stop)[1]
            return np.sqrt(np.trapezoid(differences(lambda x: at(x, grid, nodes)) ** 2, nodes))
        case sm.Mean():
            return abs(differences(lambda x: np.trapezoid(x, grid)))
        case sm.RelAreas(top, bottom):
            return abs(differences(lambda x: abs(area(x, grid, top) / area(x, grid, bottom))))
        case sm.Jump(start, stop):
            return abs(differences(lambda x: at(x, grid, [start, stop]) @ [1, -1]))
        case sm.Max():
            return abs(differences(lambda x: x.max(axis=1)))
        case sm.Min():
            return abs(differences(lambda x: x.min(axis=1)))
        case sm.Points(positions):
            return abs(differences(lambda x: at(x, grid, positions))).mean(axis=2)
    raise NotImplementedError(metric)


def vote(d, codes, n_classes, k, tolerance=1e-10):
    """Return the class shares among the k nearest neighbours, from distances `d` of shape (m, n).

    The result has shape (m, n_classes). Cases tied at the k-th distance share the remaining votes.
    """
    radius = np.sort(d, axis=1)[:, k - 1 : k]
    tied = abs(d - radius) <= tolerance
    closer = (d < radius) & ~tied
    share = closer + tied * (k - closer.sum(1, keepdims=True)) / tied.sum(1, keepdims=True)
    return share @ np.eye(n_classes)[codes] / k


def posteriors(members, x, grid, codes, n_classes, query=None, groups=None):
    """Return the members' votes on the query curves, of shape (cases, n_classes, members).

    Without `query`, the votes are on the training curves, each with its group left out.
    """
    grid, cache, columns = np.asarray(grid, np.float64), {}, []
    groups = np.arange(len(x)) if groups is None else groups
    for m in members:
        key = m.semimetric, m.centred, m.derivative
        if key not in cache:
            train = view(x, grid, m.centred, m.derivative)
            queries = train if query is None else view(query, grid, m.centred, m.derivative)
            cache[key] = distances(m.semimetric, queries, train, grid)
            if query is None:
                cache[key][groups[:, None] == groups[None]] = np.inf
        columns.append(vote(cache[key], codes, n_classes, m.k))
    return np.stack(columns, axis=-1)
