"""The public function `posteriors`, which gives each member's votes, and the checks around it."""

from typing import Any

import chex
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.binding import bind
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.containers import check_same_order
from fknn_jax._inputs.covariates import Covariates, n_cases, read_covariates
from fknn_jax._inputs.labels import Classes, read_groups
from fknn_jax._neighbours.memory_estimate import check_job_memory
from fknn_jax._neighbours.search import needs_traced_search, search_local_votes, search_votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, working_dtype
from fknn_jax._runtime.checks import read_codes, read_count, read_number
from fknn_jax._runtime.split import Split


def posteriors(
    ensemble: Ensemble,
    x: Any,
    codes: Int[AnyArray, " n"],
    n_classes: int,
    query: Any = None,
    *,
    groups: Any = None,
    mesh: Mesh | None = None,
    temperature: float | None = None,
    gather: bool = True,
) -> Float[Array, "m G p"]:
    """Return each member's k-nearest-neighbour votes: the class shares among a case's neighbours.

    The function works under `jit` and `vmap`. Traced values cannot be checked, so there a
    non-finite input gives NaN instead of an error, and `fit_path` then reports that it has not
    converged.

    Args:
        ensemble: The members, each a semi-metric with its preprocessing and its k.
        x: The training curves: `(n, T)`, `(n, channels, T)` or a dict of covariates.
        codes: The class of each training case, as an integer 0 … G−1.
        n_classes: The number of classes, G. It must be static under `jit`.
        query: New curves, laid out like `x`. Without them, the votes are on the training cases,
            each of which is left out of its own neighbourhood.
        groups: A group label for each training case, such as its patient. Leaving out a case then
            leaves out its whole group. Integer labels may be traced.
        mesh: A mesh of devices among which the cases are split.
        temperature: If above 0, the votes are soft, and have gradients with respect to the curves
            and the semi-metrics' parameters. It is the width over which a neighbour's weight
            fades out, relative to the k-th distance. It may be traced, and must then be above 0.
        gather: If False, the result stays split along its cases, and each device of `mesh` holds
            only its share. The last shares are padded with rows of zeros, which `fit_path` ignores.

    Returns:
        The votes (posterior probabilities), of shape (cases, G, members). They sum to 1 over the
        classes.
    """
    temperature = read_temperature(temperature)
    check_same_order({"x": x, "codes": codes, "groups": groups})
    ensemble, x = bind(ensemble, read_covariates(x))
    n, classes = n_cases(x), Classes.of(np.arange(read_count(n_classes, "n_classes")))
    codes, groups = read_codes(codes, n, n_classes), read_groups(groups, n)
    dtype = working_dtype(*jax.tree.leaves(x)).name
    cases = Cases(x, codes, np.ones(n), np.ones(n, bool), groups, classes, dtype)
    cases.check_members(ensemble)
    new = None if query is None else cases.read_new(query)
    check_k(ensemble, n if new else cases.fewest_voters)
    members, split = np.arange(len(ensemble)), Split(n_cases(new or x), mesh)
    if not gather and (mesh is None or needs_traced_search(cases, ensemble, new, temperature)):
        raise ValueError(
            "gather=False needs a mesh, and cannot be combined with traced inputs or a temperature"
        )
    check_job_memory(
        ensemble, cases, copies=2 if gather else 2 * split.fraction, m=n_cases(new) if new else None
    )
    if not gather:
        votes = search_local_votes(cases, ensemble, members, new, split)
        return split.placed(check_votes(votes, ensemble, members, split))
    votes = checked_votes(cases, ensemble, members, new, mesh, temperature)
    chex.assert_shape(votes, (len(ensemble), n_classes, n_cases(new or x)))
    return votes.T if is_traced(votes) else jax.device_put(votes.T)


def read_temperature(temperature: Any) -> Float[AnyArray, ""] | None:
    """Validate `temperature`, which sets how smoothly a neighbour's weight fades out beyond the
    k-th distance. None and 0 give None, which means ordinary k-nearest-neighbour votes.
    """
    if temperature is None or is_traced(temperature):
        return temperature
    if not read_number(temperature, "temperature") >= 0:
        raise ValueError(f"temperature must not be negative, but is {temperature}")
    return float(temperature) or None


def checked_votes(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
    temperature: AnyArray | None = None,
) -> Float[AnyArray, "p G m"]:
    """Return the votes of the ensemble's `members` on the new cases `query`.

    If `query` is None, the votes are on the training cases, each with its own group left out.
    Outside a JAX trace, a negative or non-finite distance raises a ValueError.
    """
    return check_votes(
        search_votes(cases, ensemble, members, query, mesh, temperature), ensemble, members
    )


def check_votes(
    votes: Float[AnyArray, "p G m"],
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    split: Split | None = None,
    first: int = 0,
) -> Float[AnyArray, "p G m"]:
    """Return `votes` unchanged, or raise a ValueError that names a member and case with a NaN vote.

    Traced votes are not checked. If the cases are `split` among processes, all processes raise the
    same error. `first` is added to the case number in the message.
    """
    if is_traced(votes):
        return votes
    split = split or Split(votes.shape[2])
    failed, found = np.isnan(votes[:, 0]), np.array([-1, -1])
    if failed.any():
        row, case = np.argwhere(failed)[0]
        found[:] = row, np.arange(split.n)[split.rows][case]
    for row, case in split.each(found):
        if row < 0:  # This process found no failure.
            continue
        raise ValueError(
            f"member '{ensemble.members[members[row]]}' has a negative or non-finite distance for "
            f"case {first + case}: either its semi-metric failed on that case, or the case's "
            "values are far larger than those of the training curves"
        )
    return votes


def check_k(ensemble: Ensemble, voters: Int[AnyArray, ""], where: str = "") -> None:
    """Raise a ValueError if a member's k exceeds `voters`, the number of possible neighbours.

    `where` is added to the message. A traced number cannot be checked, and gives NaN votes instead.
    """
    if is_traced(voters):
        return
    if voters == 0:
        raise ValueError(
            f"all cases are in one group{where}, so none has neighbours outside its group. Groups "
            "must mark the independent samples or subjects, of which there must be several"
        )
    k = max(member.k for member in ensemble.members)
    if k > voters:
        raise ValueError(
            f"k = {k} is too large: only {voters} cases can be neighbours{where}; use a smaller k"
        )
