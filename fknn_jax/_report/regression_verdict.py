"""The conclusion at the top of the HTML report on a model from `regress`."""

from fknn_jax._fitting.cautions import cautions
from fknn_jax._inspection.regression_validation import RegressionValidation
from fknn_jax._inspection.validation_setup import setup_of
from fknn_jax._model.model import Model, training_of
from fknn_jax._report.methods import sample_text
from fknn_jax._report.verdict import IN_DOUBT, Verdict, stable_features


def regression_verdict(
    model: Model, validation: RegressionValidation, test: RegressionValidation | None
) -> Verdict:
    """Decide whether the report may claim that the curves predict the response, and word that.

    The claim needs a fit that passed its test against chance, and an interval of the
    cross-validated R² above 0. An external `test` must confirm it in the same way.
    """
    cases = training_of(model).all_cases
    doubts = [*cautions(cases), *setup_of(validation).cautions]
    sentences = [
        _errors_text("In cross-validation", validation),
        f"This rests on {sample_text(cases)}.",
    ]
    if test is not None:
        doubts += setup_of(test).cautions
        sentences.insert(0, _errors_text(f"On a test set of {len(test.y)} cases", test))
    if model.weak_signal or not validation.r2_interval[0] > 0:
        sentences.append(
            "More samples may still show a relation between the curves and the response."
        )
        headline = "No finding: these curves do not clearly predict the response."
        return Verdict(headline, sentences, False, [], tuple(doubts))
    stable, leading = stable_features(validation)
    if test is not None and not test.r2_interval[0] > 0:
        headline = "The test set does not confirm the finding."
    elif doubts:
        headline = IN_DOUBT
    elif (test or validation).r2 >= 0.9:
        headline = "The curves predict the response."
    else:
        headline = "The curves predict the response in part."
    return Verdict(headline, [*sentences, leading], True, stable, tuple(doubts))


def _errors_text(opening: str, validation: RegressionValidation) -> str:
    low, high = validation.rmse_interval
    return (
        f"{opening}, the root mean squared error was {validation.rmse:.3g} (95% interval {low:.3g} "
        f"to {high:.3g}), and R² was {validation.r2:.3f}."
    )
