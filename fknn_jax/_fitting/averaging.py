"""The two steps by which `regress` turns a lasso on its members' estimates into a good average.

The best members' errors are so alike that least squares would choose among them by chance. So each
member is penalised by its own left-out error, and a strong ridge spreads the weight over the good
ones. That ridge also shrinks the estimates towards the mean, which is undone afterwards, as in Zou
and Hastie's elastic net.

Both steps work within each input, that is, among the members on the same channels. A number that
explains little by itself can thus still be added to what a curve explains.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._fitting.voting import Votes, distinct_members
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.likelihood import contrasts
from fknn_jax._logit.records import Path
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import for_loop
from fknn_jax._runtime.segments import segment_min

MAX_EXPONENT = 10
"""The largest power of a member's relative error by which its penalty is multiplied.

Without a limit, a large study would use only its single best member.
"""
MAX_FACTOR = 1e4
"""A member whose penalty factor would be larger is excluded, since it would get no weight."""
STEPS = 100
"""The number of projected gradient steps that find the total weight of each input."""


def error_factors(votes: Votes, cases: Cases, usable: AnyArray) -> Float[AnyArray, " columns"]:
    """Return a penalty factor for each member: its left-out mean squared error, divided by that of
    the best `usable` member on the same input, to the power √n.

    With n independent groups, the log of such a ratio has a standard error of about 1/√n. The
    penalty is thus multiplied by e for each standard error by which a member is worse.
    """
    xp, inputs = namespace(votes.values, cases.weights, cases.response, usable), _inputs_of(votes)
    squares = (votes.values[:, 0] - cases.targets[:1]) ** 2
    errors = xp.log(cases.mean(squares) + 1e-10)
    best = segment_min(xp.where(usable, errors, 1e3), inputs, inputs.max() + 1)[inputs]
    logs = xp.minimum(xp.sqrt(cases.n_groups), MAX_EXPONENT) * xp.maximum(errors - best, 0)
    limit = np.log(MAX_FACTOR)
    return xp.where(logs < limit, xp.exp(xp.minimum(logs, limit)), np.inf)


def rescaled(path: Path, votes: Votes, scale: Float[AnyArray, " columns"], cases: Cases) -> Path:
    """Undo the penalty's shrinkage, by fitting one total weight for each input at each lambda.

    `votes` have been divided by `scale`. The members of an input keep their proportions, and their
    total weight on the unscaled estimates is at most 1. It is fitted by least squares, and is
    reduced by two standard errors for all inputs but the leading one, so that noise gets none.
    """
    xp, inputs = namespace(path, votes.values, cases.weights), _inputs_of(votes)
    belongs = inputs[None] == np.arange(inputs.max() + 1)[:, None]
    totals = xp.einsum("lp,sp->ls", path.coef, belongs / scale[None])
    totals = xp.where(totals > 1e-6, totals, np.inf)  # Less is the solver's rounding error.
    proportions = path.coef[:, None] * belongs[None] / totals[:, :, None]
    estimates = proportions @ contrasts(votes.values, False)[:, 0]
    assert cases.response is not None
    y, shares = cases.response.scaled, cases.weights / cases.weights.sum()
    means, y_mean = cases.mean(estimates), cases.mean(y)
    estimates, y = estimates - means[:, :, None], y - y_mean

    gram = xp.einsum("lsn,ltn->lst", estimates * shares[None, None], estimates)
    cross, variances = xp.einsum("lsn,n->ls", estimates, y * shares), xp.einsum("lss->ls", gram)
    explained = xp.maximum(cross, 0) ** 2 / (variances + 1e-12)
    unexplained = xp.maximum(cases.mean(y**2) - explained.max(axis=1, keepdims=True), 0)
    is_leading = np.arange(len(belongs))[None] == explained.argmax(axis=1)[:, None]
    cross = cross - 2 * xp.sqrt(unexplained * variances / cases.n_groups + 1e-20) * ~is_leading

    def step(_: Any, weights: Float[AnyArray, "L inputs"]) -> Float[AnyArray, "L inputs"]:
        gradient = xp.einsum("lst,lt->ls", gram, weights) - cross
        return xp.clip(weights - gradient / (abs(gram).sum(axis=2) + 1e-12), 0, 1)

    weights = for_loop(STEPS, step, is_leading.astype(cross.dtype), is_traced(gram, cross))
    residuals = y[None] - xp.einsum("ls,lsn->ln", weights, estimates)
    fields = {
        "coef": xp.einsum("ls,lsp->lp", weights, proportions),
        "intercept": y_mean - (weights * means).sum(axis=1, keepdims=True),
        "loglik": -xp.einsum("ln,n->l", residuals**2, cases.weights) / 2,
    }
    return replace(path, **{name: a.astype(path.coef.dtype) for name, a in fields.items()})


def _inputs_of(votes: Votes) -> Int[np.ndarray, " columns"]:
    """Number the distinct sets of channels from 0, and return the number for each column."""
    numbers: dict[Any, int] = {}
    members = (votes.ensemble.members[index] for index in distinct_members(votes.ensemble))
    return np.array([numbers.setdefault(member.covariate, len(numbers)) for member in members])
