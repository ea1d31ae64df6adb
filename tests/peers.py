"""Other libraries' methods that serve as independent answers, in whichever version is installed."""

from sklearn.linear_model import LogisticRegression


def unpenalised_logit(**options):
    """Return scikit-learn's logistic regression with a negligible penalty."""
    model = LogisticRegression(**options)
    if "alpha" in model.get_params():  # It replaces `C` from version 1.10 on.
        return model.set_params(alpha=1e-12)
    return model.set_params(C=1e12)
