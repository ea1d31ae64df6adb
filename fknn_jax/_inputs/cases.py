"""The `Cases` record, which holds the checked training data for all steps of a fit."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.binding import bind, read_like
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._inputs.labels import (
    Classes,
    balancing,
)
from fknn_jax._inputs.response import Response
from fknn_jax._runtime.arrays import (
    AnyArray,
    is_mapped,
    is_traced,
    namespace,
    static,
)
from fknn_jax._runtime.caches import Caches
from fknn_jax._runtime.segments import segment_sum, segments_of
from fknn_jax.semimetrics import Regression


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cases:
    """The checked training data: covariates, class labels, case weights and groups."""

    x: Covariates
    """The covariates. Their order is the order in which the channels of an unlabelled array of new
    cases are matched to them.
    """
    codes: Int[AnyArray, " n"]
    """The class of each case, as an index into `classes`."""
    weights: Float[AnyArray, " n"]
    present: Bool[AnyArray, " n"]
    """Whether each case has a positive weight. Only such cases can be neighbours of others.

    This mask is stored rather than derived from `weights`, which can depend on the labels. A `vmap`
    over different labellings then sees that it is constant, and runs most neighbour searches only
    once.
    """
    groups: Int[AnyArray, " n"] | None
    """The group (such as the subject) of each case, numbered from 0, or None without groups. The
    cases of a group are always left out together.
    """
    classes: Classes = static()
    dtype: str = static()
    """The floating-point type in which the model computes, "float32" or "float64". The curves in
    `x` are not converted to it.
    """
    unpenalised: tuple[Name, ...] = static(default=())
    """The names of the covariates that enter the logit as ordinary, unpenalised linear terms."""
    offset: Name | None = static(default=None)
    """The name of the covariate that is added to the log odds as a fixed offset, if there is
    one.
    """
    slopes: OrderedDict[Member, Float[AnyArray, "G F"]] | None = None
    """Some members measure the distance between curves by what a linear regression predicts from
    them. This holds those regressions' coefficients, keyed by the member without its k.

    They are stored only if these cases are a subsample, because they were fitted on the full
    training set. Otherwise the field is None.
    """
    balanced: bool = static(default=False)
    """Whether `class_weight="balanced"` was given. The classes are then reweighted to equal total
    weight in every subset of the cases too, such as a cross-validation fold.
    """
    shared: Caches | None = static(default=None)
    """The caches that these cases share with their folds and permutations, or None.

    They hold what depends only on the curves, such as their feature vectors.
    """
    response: Response | None = None
    """The numeric response, or None for class labels. With it, the two `classes` are the cases
    above and below its median.
    """

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def caches(self) -> Caches:
        """The caches for results computed from these cases. They are freed with this object."""
        return Caches()

    @property
    def n_classes(self) -> int:
        return len(self.classes.values)

    @property
    def is_sample(self) -> bool:
        """Whether these cases are a subsample that serves as the neighbours for a larger training
        set.
        """
        return self.slopes is not None

    @property
    def voting_codes(self) -> Int[AnyArray, " n"]:
        """The class index of each case, with -1 for cases of weight 0, which are never
        neighbours.
        """
        return namespace(self.present, self.codes).where(self.present, self.codes, -1)

    @property
    def one_hot(self) -> Bool[AnyArray, "G n"]:
        return self.codes[None] == np.arange(self.n_classes)[:, None]

    @property
    def targets(self) -> Float[AnyArray, "G n"]:
        """What each case votes for, and what is to be predicted: the indicators of its class, or
        its response as a mixture of the highest and the lowest one. Each column sums to 1.
        """
        if self.response is None:
            return self.one_hot.astype(np.int32)
        fractions = self.response.fractions
        return namespace(fractions).stack([fractions, 1 - fractions])

    @property
    def mean_target(self) -> Float[AnyArray, " G"]:
        """The mean of `targets` over the cases with positive weight."""
        return (self.targets * self.present[None]).sum(axis=1) / self.present.sum()

    @property
    def group_codes(self) -> Int[AnyArray, " n"]:
        """The group of each case, numbered from 0. Without groups, each case is a separate
        group.
        """
        return np.arange(len(self)) if self.groups is None else self.groups

    @property
    def n_groups(self) -> Int[AnyArray, ""]:
        """The number of groups, or else of cases, that have positive weight."""
        return (self.counts_by_group.sum(axis=0) > 0).sum()

    @property
    def counts_by_group(self) -> Int[AnyArray, "G groups"]:
        """The number of cases with positive weight for each class (row) and group (column). Some
        columns may be all zero.
        """
        groups = self.group_codes
        size = len(self) if is_traced(groups) else int(groups.max()) + 1
        cells = self.codes * np.int64(size) + groups
        counts = segment_sum(self.present.astype(np.int32), cells, self.n_classes * size)
        return counts.reshape(self.n_classes, size)

    @property
    def groups_by_class(self) -> Int[AnyArray, " G"]:
        """For each class, the number of groups that contain a case of it with positive weight."""
        return (self.counts_by_group > 0).sum(axis=1)

    @property
    def second_most_groups(self) -> Int[AnyArray, ""]:
        """The second largest, over the classes, of the number of groups that contain the class."""
        counts = self.groups_by_class
        return namespace(counts).sort(counts)[-2]

    @property
    def class_counts(self) -> Int[AnyArray, " G"]:
        """The number of cases with positive weight in each class."""
        return segment_sum(self.present.astype(np.int32), self.codes, self.n_classes)

    @property
    def class_weights(self) -> Float[AnyArray, " G"]:
        """The sum of the case weights in each class."""
        return segment_sum(self.weights, self.codes, self.n_classes)

    @property
    def shares(self) -> Float[AnyArray, " G"]:
        """The relative frequency of each class among the cases with positive weight."""
        return self.class_counts / self.present.sum()

    @property
    def unpenalised_names(self) -> tuple[Name, ...]:
        """The names of the covariates that enter the log odds directly rather than through k-NN
        votes: the unpenalised covariates and the offset.
        """
        return self.unpenalised if self.offset is None else (*self.unpenalised, self.offset)

    @property
    def fewest_voters(self) -> Int[AnyArray, ""]:
        """The smallest number of possible neighbours that any case has: the number of cases with
        positive weight, minus the largest group (or minus one case if there are no groups).
        """
        voters = self.present.astype(np.int32)
        largest = 1 if self.groups is None else segment_sum(voters, self.groups, len(self)).max()
        return voters.sum() - largest

    def mean(self, values: Float[AnyArray, "... n"]) -> Float[AnyArray, "..."]:
        """Return the mean of `values` over the cases on their last axis, with the case weights."""
        shares = (self.weights / self.weights.sum()).astype(values.dtype)
        return namespace(values, shares).einsum("...n,n->...", values, shares)

    def keeping(self, kept: Bool[AnyArray, " #n"]) -> "Cases":
        """Return the same cases with weight 0 wherever the mask `kept` is false.

        Array shapes do not change, so a cross-validation fold can reuse compiled programs. If the
        classes are `balanced`, the remaining weights are balanced again.
        """
        part = replace(self, weights=self.weights * kept, present=self.present & kept)
        if self.response is not None:
            return replace(part, codes=self.response.halves(part.present))
        if not self.balanced:
            return part
        total = self.weights.sum() * part.present.sum() / self.present.sum()
        factors = balancing(part.class_weights)[self.codes] * total / part.weights.sum()
        return replace(part, weights=part.weights * factors)

    def sharing(self) -> "Cases":
        """Return these cases, such that all folds and permutations that are derived from the result
        compute what depends only on the curves once.
        """
        return self if self.shared or is_traced(self.x) else replace(self, shared=Caches())

    def sample(self, rows: Int[np.ndarray, " few"]) -> "Cases":
        """Return a copy that contains only the cases in `rows`, with their groups renumbered."""
        return replace(
            self,
            x=rows_of(self.x, rows),
            codes=self.codes[rows],
            weights=self.weights[rows],
            present=self.present[rows],
            groups=None if self.groups is None else segments_of(self.groups[rows])[0],
            shared=None,
            response=self.response and replace(self.response, values=self.response.values[rows]),
        )

    def bound_to(self, ensemble: Ensemble) -> tuple["Cases", Ensemble]:
        """Return these cases and the ensemble with matching covariate names and grids.

        Curves are copied unless they are memory-mapped or traced, so that later changes to the
        user's arrays do not affect the model.
        """
        self.check_members(ensemble)
        ensemble, x = bind(ensemble, self.x, self.unpenalised_names)
        x = jax.tree.map(lambda a: a if is_mapped(a) or is_traced(a) else np.array(a), x)
        return replace(self, x=x), ensemble

    def check_members(self, ensemble: Ensemble) -> None:
        """Raise a ValueError if a member estimates a quantity, but these cases have classes."""
        if self.response is None and any(
            isinstance(m.semimetric, Regression) for m in ensemble.members
        ):
            raise ValueError(
                "Regression estimates a quantity, and so is only for fk.regress; for classes, use "
                "Ridge"
            )

    def read_new(self, x: Any, grid: Any = None) -> Covariates:
        """Return the new cases `x` as covariates, after checking that they match these training
        cases in names, grids and categories.
        """
        new = read_like(self.x, x, grid, self.offset)
        for name in self.unpenalised:
            levels = new[name].levels
            if levels and not is_traced(new[name]) and (new[name].values < 0).any():
                raise ValueError(
                    f"case {new[name].values.argmin()} has a category of {name!r} that the model "
                    f"has no coefficient for; it knows {list(levels)}"
                )
        return new

    def offsets(self, x: Covariates) -> Float[AnyArray, "n H"] | None:
        """Return the fixed offsets that the user supplied for the log odds of the cases `x`, with a
        column for each class but one, or None if the model has no offset.
        """
        if self.offset is None:
            return None
        return namespace(x).broadcast_to(x[self.offset].values, (n_cases(x), self.n_classes - 1))

    def terms(self, x: Covariates) -> Float[AnyArray, "n q"]:
        """Return the design matrix of the unpenalised covariates for the cases `x`.

        A number gives one column. A categorical covariate gives an indicator column for each level
        except the first.
        """
        columns = []
        for name in self.unpenalised:
            values, levels = x[name].values, x[name].levels
            if levels:
                columns.append(values == np.arange(1, len(levels))[None])
            else:
                columns.append(values)
        return namespace(x).concatenate([np.zeros((n_cases(x), 0)), *columns], axis=1)
