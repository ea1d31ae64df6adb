"""A model in words."""

import numpy as np

from fknn_jax._importance import importance
from fknn_jax._model import Model


def summary(model: Model, top: int = 10) -> str:
    """How a model was fitted, and its `top` members by RFI, like the paper's decoding tables.

    A member's ID is its index in `model.ensemble.members` plus one.
    """
    rfi = importance(model)
    order = np.argsort(-rfi, kind="stable")[: np.count_nonzero(rfi)]
    labels = [str(label) for label in model.classes]
    shown = ", ".join(labels if len(labels) <= 8 else [*labels[:7], "…"])
    lines = [
        f"{_method(model)} on {np.count_nonzero(model._cases.weights)} cases of {len(labels)} classes ({shown})",
        f"{len(order)} of {len(rfi)} members have weight{_choice(model)}",
    ]
    if model.at_grid_end:
        end = "first" if model.lambda_ == np.max(model.path.lambdas) else "last"
        lines.append(f"Note: that is the {end} lambda of the grid; a better one may lie beyond it.")
    if failed := np.count_nonzero(~np.asarray(model.path.converged)):
        lines.append(f"Note: {failed} lambdas of the path did not converge.")
    if len(order) and top > 0:
        lines.append(f"{'ID':>6} {'RFI':>7}  member")
        lines += [f"{i + 1:>6} {rfi[i]:>6.2f}%  {model.ensemble.members[i]}" for i in order[:top]]
        if len(order) > top:
            lines.append(f"{'':>6} {rfi[order[top:]].sum():>6.2f}%  {len(order) - top} others")
    return "\n".join(lines)


def _method(model: Model) -> str:
    recipe, penalty = model._recipe, model.penalty
    if penalty is None:
        return "Simple ensemble" if recipe.method == "simple" else "Kernel classifier"
    name = type(penalty).__name__ + (f"(ridge={penalty.ridge:g})" if penalty.ridge else "")
    return f"{'Sequential' if recipe.ordinal else 'Multinomial'} logit with {name}"


def _choice(model: Model) -> str:
    if model.penalty is None:
        return ""
    reasons = {"share": f"{model._recipe.select} of lambda max", "value": "as requested"}
    reason = reasons.get(model._chosen_by, f"chosen by {model._chosen_by}")
    return f" at lambda {model.lambda_:.4g} ({reason})"
