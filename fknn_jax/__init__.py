"""Classify curves with nearest-neighbour ensembles, and see which features decide the class.

Each member of an ensemble is a k-nearest-neighbour vote that compares one aspect of the curves. A
multinomial logit with nonnegative lasso weights selects and combines the votes. Start with `fit`,
`predict` and `summary`. For a numeric response, `regress` takes the place of `fit`.
"""

from fknn_jax import datasets, io, plot, presets, semimetrics, study
from fknn_jax._ensemble.members import Ensemble, Member, ensemble
from fknn_jax._explanation.contrast import Contrast
from fknn_jax._explanation.explain import Explanation, explain
from fknn_jax._explanation.features import ModelFeature, features
from fknn_jax._explanation.importance import importance, importance_along_grid, importance_by
from fknn_jax._explanation.summary import summary
from fknn_jax._fitting.baselines import fit_kernel, fit_simple
from fknn_jax._fitting.fit import fit
from fknn_jax._fitting.regress import regress
from fknn_jax._fitting.scans import learn_scans
from fknn_jax._inputs.resample import resample
from fknn_jax._inspection.regression_validation import RegressionValidation
from fknn_jax._inspection.scores import brier_score, misclassification_rate
from fknn_jax._inspection.stability import Stability, selection_frequency
from fknn_jax._inspection.tables import table
from fknn_jax._inspection.trust import predict_interval, predict_set, typicality
from fknn_jax._inspection.validation import validate
from fknn_jax._inspection.validation_result import Validation
from fknn_jax._logit.interface import fit_path, lambda_max
from fknn_jax._logit.penalties import Cats, ClassLasso, Lasso, Penalty, SparseCats
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model
from fknn_jax._model.outliers import OutlierWarning
from fknn_jax._model.predict import predict, predict_path, predict_proba
from fknn_jax._model.shift import ShiftWarning
from fknn_jax._model.status import ConvergenceWarning, WeakSignalWarning
from fknn_jax._model.storage import load, save
from fknn_jax._neighbours.posteriors import posteriors
from fknn_jax._report.page import report
from fknn_jax._runtime.version import VERSION

__version__ = VERSION

__all__ = [
    "Cats",
    "ClassLasso",
    "Contrast",
    "ConvergenceWarning",
    "Ensemble",
    "Explanation",
    "Lasso",
    "Member",
    "Model",
    "ModelFeature",
    "OutlierWarning",
    "Path",
    "Penalty",
    "RegressionValidation",
    "ShiftWarning",
    "SparseCats",
    "Stability",
    "Validation",
    "WeakSignalWarning",
    "brier_score",
    "datasets",
    "ensemble",
    "explain",
    "features",
    "fit",
    "fit_kernel",
    "fit_path",
    "fit_simple",
    "importance",
    "importance_along_grid",
    "importance_by",
    "io",
    "lambda_max",
    "learn_scans",
    "load",
    "misclassification_rate",
    "plot",
    "posteriors",
    "predict",
    "predict_interval",
    "predict_path",
    "predict_proba",
    "predict_set",
    "presets",
    "regress",
    "report",
    "resample",
    "save",
    "selection_frequency",
    "semimetrics",
    "study",
    "summary",
    "table",
    "typicality",
    "validate",
]
