"""Random permutations of the class labels, for permutation tests.

They keep the dependence within groups of cases and, on request, the link between the labels and
unpenalised covariates such as age.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt32

from fknn_jax._fitting.null_model import null_model
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.response import Response
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.keys import Key, random_words
from fknn_jax._runtime.segments import segment_sum


def permuted(cases: Cases, key: Key, number: Any, *, given_terms: bool = False) -> Cases:
    """Return the cases with their labels randomly permuted, as determined by `key` and `number`.

    Groups that contain a single class exchange labels with each other as whole groups. In a group
    with several classes, the labels are permuted among its cases. Cases of weight 0 keep their
    labels.

    With `given_terms`, it is a conditional permutation: a case tends to get the labels that its
    unpenalised covariates make probable, so that their link to the labels is kept.
    """
    xp = namespace(cases.codes, cases.present, cases.groups, key, number)
    if cases.response is not None:
        return _with_permuted_response(cases, cases.response, key, number)
    probabilities = None
    if given_terms and cases.unpenalised_names:
        probabilities = null_model(cases).probabilities
    strata = xp.where(cases.present, 0 if cases.groups is None else cases.groups, -1)
    codes = _permute_within(strata, cases.codes, probabilities, key, 2 * number)
    if cases.groups is not None:
        counts = cases.counts_by_group
        has_one_class = (counts > 0).sum(axis=0) == 1
        if probabilities is not None:
            probabilities = probabilities * cases.present[None]
            probabilities = segment_sum(probabilities, cases.groups, counts.shape[1])
        labels = counts.argmax(axis=0)
        swapped = _permute_within(has_one_class, labels, probabilities, key, 2 * number + 1)
        xp = namespace(has_one_class, swapped, cases.groups)
        codes = xp.where(has_one_class[cases.groups], swapped[cases.groups], codes)
    xp = namespace(codes, cases.present, cases.weights)
    codes = xp.where(cases.present, codes, cases.codes).astype(np.int32)

    # A case's weight keeps its ratio to the mean of its class, so class weights follow the labels.
    means = xp.asarray(cases.class_weights / xp.maximum(cases.class_counts, 1))
    weights = cases.weights * means[codes] / xp.where(cases.present, means[cases.codes], 1)
    return replace(cases, codes=codes, weights=weights).keeping(True)


def _with_permuted_response(cases: Cases, response: Response, key: Key, number: Any) -> Cases:
    """Return the cases with the groups' mean responses permuted among the groups, and each case's
    deviation from that mean permuted within its group.
    """
    xp, n = namespace(response, cases.present, cases.groups, key, number), len(cases)
    groups, sizes = cases.group_codes, segment_sum(1.0 * cases.present, cases.group_codes, n)
    means = xp.asarray(
        segment_sum(response.values * cases.present, groups, n) / xp.maximum(sizes, 1)
    )
    strata, deviations = xp.where(cases.present, groups, -1), response.values - means[groups]
    deviations = _permute_within(strata, deviations, None, key, 2 * number)
    means = _permute_within(sizes > 0, means, None, key, 2 * number + 1)
    values = xp.where(cases.present, means[groups] + deviations, response.values)
    return replace(cases, response=replace(response, values=values)).keeping(True)


def _permute_within(
    strata: Int[AnyArray, " n"],
    codes: Int[AnyArray, " n"],
    probabilities: Float[AnyArray, "G n"] | None,
    key: Key,
    stream: Any,
) -> Int[AnyArray, " n"]:
    """Permute the class `codes` within each stratum, using one `stream` of random numbers.

    `strata` has the stratum of each case, and `stream` numbers one of the independent sequences
    that `key` gives. Without class `probabilities` for each case, all permutations are equally
    likely. With them, the classes take turns to draw their cases by Rosén's Pareto sampling, which
    is close to drawing each case's class from its probabilities, conditional on the number of each
    class in the stratum.
    """
    xp = namespace(strata, codes, probabilities, key, stream)
    if probabilities is None:
        places = xp.argsort(xp.argsort(strata, stable=True))
        draws = random_words(key, stream, len(codes))
        return xp.asarray(codes)[xp.lexsort((draws, strata))[places]]

    n_classes = len(probabilities)
    noise = _logistic(random_words(key, stream, n_classes * len(codes))).reshape(-1, n_classes).T
    last = n_classes - 1
    drawn = xp.full(len(codes), last)  # A case keeps the last class until another draws it.
    for code in range(last):
        later = probabilities[code + 1 :].sum(axis=0)
        log_odds = xp.log(probabilities[code] + 1e-30) - xp.log(later + 1e-30)
        priority = xp.where(drawn == last, log_odds + noise[code], -np.inf)
        ranks = xp.argsort(xp.lexsort((-priority, strata)))
        # Sorted like this, each stratum starts with one True for each of its cases of this class.
        has_place = xp.asarray(codes == code)[xp.lexsort((codes != code, strata))]
        drawn = xp.where(has_place[ranks], code, drawn)
    return drawn


def _logistic(words: UInt32[AnyArray, " n"]) -> Float[AnyArray, " n"]:
    """Turn random 32-bit words into draws from the standard logistic distribution."""
    uniform = ((words >> 9) + 0.5) / 2**23  # Exact in float32, and never 0 or 1.
    return namespace(uniform).log(uniform / (1 - uniform))
