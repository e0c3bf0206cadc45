"""What is known of scikit-learn's and PyOD's models, from their source."""

import copy
from numbers import Integral
from typing import Any, TypeAlias, cast

from sklearn.base import BaseEstimator, DensityMixin, OutlierMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._base.seeds import derive_seed
from .._data.schema import Untouched

Estimator: TypeAlias = Any  # scikit-learn and PyOD have no types

_BATCH_DEPENDENT = {"CD", "COF", "COPOD", "DIF", "ECOD", "LMDD", "LOCI", "ROD", "SOD", "SOS"}
_LIKELIHOOD_MODELS = {"KernelDensity", "PCA", "FactorAnalysis", "BernoulliRBM"}
_ALL_BUT_TABLES: tuple[Untouched, ...] = ("text", "mixed", "sparse")
_SEED_NAMES = ("random_state", "seed", "random_seed")
_PYOD_DEFAULT_SEED = 42
_NOT_FITTED = (
    "This %(name)s is not fitted, and calibrate needs a trained model. Fit it first, or call "
    "ConformalDetector.fit, which trains and calibrates."
)


def is_estimator(model: Estimator) -> bool:
    scores = any(hasattr(model, name) for name in ("decision_function", "score_samples"))
    is_known = isinstance(model, BaseEstimator) and is_outlier_model(innermost(model))
    return not isinstance(model, type) and hasattr(model, "fit") and (scores or is_known)


def is_outlier_model(model: Estimator) -> bool:
    return isinstance(model, OutlierMixin) or bool(_library_names(model, "pyod"))


def _library_names(model: Estimator, library: str) -> set[str]:
    classes = type(model).__mro__
    return {kind.__name__ for kind in classes if kind.__module__.split(".")[0] == library}


def _unwrapped(model: Estimator) -> Estimator:
    """The model inside searches and frozen estimators."""
    if _library_names(model, "sklearn") & {"BaseSearchCV", "FrozenEstimator"}:
        return _unwrapped(vars(model).get("best_estimator_", model.estimator))
    return model


def innermost(model: Estimator) -> Estimator:
    """The model that gives the scores, inside pipelines, searches and frozen estimators."""
    model = _unwrapped(model)
    return innermost(model.steps[-1][1]) if isinstance(model, Pipeline) else model


def untouched_inputs(model: Estimator, *, trained: bool) -> tuple[Untouched, ...]:
    """A pipeline prepares its own data. A library's bare model reads numbers and nothing else."""
    if isinstance(_unwrapped(model), Pipeline):
        # One that the caller fitted on an array must go on getting arrays.
        takes_tables = not trained or hasattr(_unwrapped(model), "feature_names_in_")
        return ("tables", *_ALL_BUT_TABLES) if takes_tables else _ALL_BUT_TABLES
    if type(model).__module__.split(".")[0] == "sklearn":
        return ("sparse",) if get_tags(model).input_tags.sparse else ()
    return () if _library_names(model, "pyod") else ("text",)


def check_fitted(model: Estimator) -> None:
    if type(model).__module__.split(".")[0] == "sklearn":
        check_is_fitted(model, msg=_NOT_FITTED)
    elif _library_names(model, "pyod") and not hasattr(model, "threshold_"):
        raise NotFittedError(_NOT_FITTED % {"name": type(model).__name__})


def doubt_of_polarity(model: Estimator) -> str | None:
    """Why the direction of a model's scores cannot be taken for granted, if it cannot."""
    if "QMCD" in _library_names(model, "pyod"):
        return (
            "QMCD chooses the direction of its scores from the skew of its training data, so "
            "anomalies may get the lowest scores and never be selected. Check with diagnose(x) "
            "and set score_polarity, or use another detector."
        )
    return None


def _seeds_itself(model: Estimator) -> bool:
    """PyOD's deep models seed every global generator in their constructor, and not in ``fit``."""
    return "BaseDeepLearningDetector" in _library_names(model, "pyod")


def may_reshape(model: Estimator) -> bool:
    """Whether a pipeline starts with the user's own code, which may expect the samples' shape."""
    if not isinstance(model, Pipeline) or len(model) == 1:
        return False
    library = type(model[0]).__module__.split(".")[0]
    return (
        library != "sklearn" or isinstance(model[0], FunctionTransformer) or may_reshape(model[0])
    )


def higher_is_normal(model: Estimator) -> bool | None:
    if _library_names(model, "pyod"):
        return False
    is_known = isinstance(model, OutlierMixin | DensityMixin)
    return True if is_known or _library_names(model, "sklearn") & _LIKELIHOOD_MODELS else None


def check_usable(model: Estimator) -> None:
    if names := _library_names(model, "pyod") & _BATCH_DEPENDENT:
        raise ValueError(
            f"{min(names)} scores each sample relative to the rest of its batch, so calibration "
            "and test scores are not comparable and p-values would be invalid. Use a detector "
            "that is fixed once trained, such as IForest, KNN or HBOS."
        )
    is_lof = "LocalOutlierFactor" in _library_names(model, "sklearn")
    if (is_lof or "LOF" in _library_names(model, "pyod")) and not model.novelty:
        raise ValueError(f"{type(model).__name__} needs novelty=True to score new samples")


def _takes_seed(name: str, value: object, override: bool) -> bool:
    return name in _SEED_NAMES and (value is None or (override and name == "random_state"))


def seeded_copy(estimator: Estimator, seed: int, *, override: bool) -> tuple[Estimator, int]:
    """An unfitted copy, and the seed that the global generators should have while it is fitted.

    A seed that the user set stays. With ``override``, a ``random_state`` is replaced all the same.
    """
    params = estimator.get_params() if isinstance(estimator, BaseEstimator) else {}
    deep = next(filter(_seeds_itself, (estimator, *params.values())), None)
    own = None if deep is None or override else deep.random_state
    is_chosen = isinstance(own, Integral) and own != _PYOD_DEFAULT_SEED
    global_seed = int(cast(int, own)) if is_chosen else seed
    if not isinstance(estimator, BaseEstimator):  # as are the models of an older PyOD
        twin = copy.deepcopy(estimator)
        for name in _SEED_NAMES:
            if hasattr(twin, name) and _takes_seed(name, getattr(twin, name), override):
                setattr(twin, name, seed % 2**31)
        return twin, global_seed
    try:
        twin = clone(estimator) if deep is None else copy.deepcopy(estimator)
    except RuntimeError:  # some PyOD constructors change their arguments
        twin = copy.deepcopy(estimator)
    seeds = {
        name: derive_seed(seed, name) % 2**31
        for name, value in params.items()
        if _takes_seed(name.split("__")[-1], value, override)
    }
    return twin.set_params(**seeds) if seeds else twin, global_seed
