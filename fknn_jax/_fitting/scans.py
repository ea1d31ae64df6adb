"""Learning, by gradient descent, the positions and widths of the Gaussian windows within which the
semi-metric `Scan` compares curves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._ensemble.members import Ensemble, ensemble
from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._neighbours.posteriors import check_k, posteriors
from fknn_jax._runtime.arrays import is_traced, namespace
from fknn_jax._runtime.checks import read_count
from fknn_jax.semimetrics import Scan

TEMPERATURE = 0.1
"""The temperature that smooths the k-nearest-neighbour votes, so that they can be differentiated by
the position and width of the window in which curves are compared.

A higher one gives smoother gradients, and a lower one is closer to the exact votes.
"""


class _Windows(NamedTuple):
    """The learned parameters of the Gaussian windows in which curves are compared, on a grid
    rescaled to [0, 1]. `log_weight` is the log of the weight of each window's vote in the logit.
    """

    position: Float[Array, " scans"]
    log_width: Float[Array, " scans"]
    log_weight: Float[Array, " scans"]


def learn_scans(
    x: Any,
    y: Any,
    n_scans: int = 3,
    *,
    k: int = 11,
    derivative: int = 0,
    centred: bool = False,
    covariate: Name | None = None,
    grid: Any = None,
    groups: Any = None,
    steps: int = 100,
) -> Ensemble:
    """Learn where on the curve the classes differ, and return ensemble members that compare curves
    within Gaussian windows there (the semi-metric `Scan`).

    The Gaussian windows start wide and side by side. The Adam optimiser then adjusts the position,
    width and weight of each, so that their soft leave-one-out votes predict the classes. Large
    weights and narrow windows are penalised, so a window that finds no signal stays wide instead of
    fitting noise.

    The windows are fitted to the labels, so assess a model that uses them on cases that were not
    passed to this function. Cross-validation by `validate` or `select="cv"` keeps the windows
    fixed, and is therefore optimistic.

    Args:
        x: The curves or covariates, as for `fit`.
        y: The class label of each case.
        n_scans: The number of windows.
        k: The number of neighbours.
        derivative: The order of the derivative that is compared.
        centred: Whether each curve's mean is subtracted first.
        covariate: The channel index or dict key of the curve to use, if `x` has several.
        grid: The positions of the curve's points, as for `fit`.
        groups: A label for each case. Cases of the same group do not vote on each other.
        steps: The number of steps of the optimiser.

    Returns:
        An ensemble with one member for each window, to pass to `fit`.
    """
    import optax  # Slow to import.

    cases = read_cases(x, y, grid, groups)
    if is_traced(cases):
        raise TypeError(
            "learn_scans gives an ensemble, which cannot be traced; call it outside jit"
        )
    curves = [name for name in cases.x if cases.x[name].length > 1]
    name = curves[0] if covariate is None and len(curves) == 1 else covariate
    if name not in curves:
        raise ValueError(f"covariate must be one of the curves of x, {curves}, not {covariate!r}")
    values, points = cases.x[name].values, np.array(cases.x[name].positions)
    unit_grid = (points - points.min()) / np.ptp(points)
    narrowest = np.log(np.median(np.abs(np.diff(unit_grid))))

    def members(windows: _Windows, start: float, span: float, **where: Any) -> Ensemble:
        xp = namespace(windows)
        pairs = zip(windows.position, windows.log_width, strict=True)
        scans = [Scan(start + span * at, span * xp.exp(width)) for at, width in pairs]
        return ensemble(scans, k=k, derivative=derivative, centred=centred, **where)

    def loss(windows: _Windows, progress: Float[Array, ""]) -> Float[Array, ""]:
        scans = members(windows, 0, 1, grid=unit_grid)
        w = posteriors(
            scans,
            values,
            cases.codes,
            cases.n_classes,
            groups=cases.groups,
            temperature=TEMPERATURE,
        )
        weights = jnp.exp(windows.log_weight)
        scores = (w * weights[None, None]).sum(axis=2)
        cross_entropy = optax.softmax_cross_entropy_with_integer_labels(scores, cases.codes).sum()
        # A window is one of about 1/width possible ones, so its penalty is log(1/width). This is
        # phased in over the first half of the steps, so that the windows can explore at first.
        return (
            cross_entropy + weights.sum() - jnp.minimum(2 * progress, 1) * windows.log_width.sum()
        )

    schedule = optax.cosine_decay_schedule(1.0, read_count(steps, "steps"))
    optimiser = optax.adam(schedule, b2=0.9)

    def step(state: tuple[_Windows, Any], progress: Array) -> tuple[tuple[_Windows, Any], None]:
        windows, moments = state
        move, moments = optimiser.update(jax.grad(loss)(windows, progress), moments)
        moved = _Windows(
            jnp.clip(windows.position + 0.3 * jnp.exp(windows.log_width) * move.position, 0, 1),
            jnp.clip(windows.log_width + 0.1 * move.log_width, narrowest, 0),
            windows.log_weight + 0.05 * move.log_weight,
        )
        return (moved, moments), None

    ones = jnp.ones(read_count(n_scans, "n_scans"))
    start = _Windows((jnp.cumsum(ones) - 0.5) / n_scans, ones * np.log(0.5 / n_scans), ones)
    check_k(members(start, 0, 1), cases.fewest_voters)
    (windows, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jnp.arange(steps) / steps)
    if not np.isfinite(np.array(windows)).all():
        raise RuntimeError(
            "learning the windows gave NaN or infinite values; check whether some curves are "
            "vastly larger than the others"
        )
    windows = _Windows(*np.array(windows, np.float64))
    return members(windows, points.min(), np.ptp(points), covariate=name, grid=points)
