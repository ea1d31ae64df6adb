"""The methods of the paper's Table 3, under its abbreviations, as functions of (x, y).

The competitors come from scikit-learn. Those in NEAREST stand in for an R function that has no
exact counterpart there; docs/study.md says how they differ.
"""

import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, SplineTransformer, StandardScaler
from sklearn.svm import SVC

import fknn_jax as fk
from fknn_jax import semimetrics as sm

PENALTIES = {"cMLM": fk.Lasso(), "cs cMLM": fk.ClassLasso(), "csCATS cMLM": fk.Cats()}
NEAREST = {"FLM-log", "fRF", "PDA-cov.", "mM", "RDA", "SDA"}
NPFC = {
    "NPFC-deriv": [sm.Spline(20, order) for order in (0, 1, 2)],
    "NPFC-Fourier": [sm.Fourier(harmonics) for harmonics in (5, 10, 20)],
    "NPFC-mplsr": [sm.Pls(components) for components in (4, 8)],
    "NPFC-pca": [sm.Pca(components) for components in (4, 8, 16)],
}


def ours(ensemble):
    """Call this anew for each split: the AIC and CV rows of a penalty share one fitted path."""
    fitted = {}

    def logit(penalty, rule):
        def method(x, y):
            if penalty not in fitted:
                fitted[penalty] = fk.fit(x, y, ensemble=ensemble, penalty=penalty, select="cv")
            return fitted[penalty].at(rule)

        return method

    def kernel(metrics):
        parts = [
            fk.ensemble(metrics, k=(3, 5, 10, 20, 40), covariate=name, grid=grid)
            for name, grid in ensemble.grids.items()
        ]
        return lambda x, y: fk.fit_kernel(x, y, ensemble=sum(parts[1:], parts[0]))

    methods = {}
    for name, penalty in PENALTIES.items():
        methods |= {name: logit(penalty, "aic"), f"{name} (CV)": logit(penalty, "cv")}
    methods["fit(x, y)"] = fk.fit
    methods["kNN Ensemble"] = lambda x, y: fk.fit_simple(x, y, ensemble=ensemble)
    return methods | {name: kernel(metrics) for name, metrics in NPFC.items()}


def flatten(x):
    return x.reshape(len(x), -1)


def spline_integrals(x, size):
    t = np.linspace(0, 1, x.shape[-1])[:, None]
    degree = min(3, size - 1)
    return flatten(x @ SplineTransformer(size - degree + 1, degree).fit_transform(t))


def interval_means(x):
    rng, length = np.random.default_rng(0), x.shape[-1]
    starts = rng.integers(length, size=100)
    stops = starts + 1 + rng.exponential(length / 20, 100).astype(int)
    return flatten(
        np.stack([x[..., a:b].mean(axis=-1) for a, b in zip(starts, stops, strict=True)], -1)
    )


def competitors(two_classes):
    def on_curves(*steps):
        return make_pipeline(FunctionTransformer(flatten), *steps)

    def on_components(*steps):
        return on_curves(PCA(0.95, svd_solver="full"), *steps)

    def on_splines(estimator, sizes):
        steps = [
            ("basis", FunctionTransformer(spline_integrals)),
            ("scale", StandardScaler()),
            ("fit", estimator),
        ]
        return GridSearchCV(Pipeline(steps), {"basis__kw_args": [{"size": s} for s in sizes]})

    def forest():
        return RandomForestClassifier(100, random_state=0)

    def svm():
        return StandardScaler(), CalibratedClassifierCV(SVC(), ensemble=False)

    logistic = LogisticRegression(max_iter=2000)
    logistic.set_params(**({"alpha": 0.01} if "alpha" in logistic.get_params() else {"C": 100}))
    estimators = {"FLM-log": on_splines(logistic, range(3, 11))} if two_classes else {}
    estimators |= {
        "fRF": make_pipeline(FunctionTransformer(interval_means), forest()),
        "LDA": on_components(LDA()),
        "LDA, 20 PCs": on_curves(PCA(20, svd_solver="full"), LDA()),
        "PDA-cov.": on_splines(LDA(), (10, 20, 40)),
        "mM": on_components(StandardScaler(), LogisticRegression(max_iter=2000)),
        "SVM-FPCs": on_components(*svm()),
        "SVM-cov.": on_curves(*svm()),
        "RF-cov.": on_curves(forest()),
        "RF-FPCs": on_components(forest()),
        "RDA": on_curves(GridSearchCV(LDA(solver="lsqr"), {"shrinkage": [0.1, 0.5, 0.9]}, cv=3)),
        "SDA": on_curves(LDA(solver="lsqr", shrinkage="auto")),
    }
    return {name: estimator.fit for name, estimator in estimators.items()}
