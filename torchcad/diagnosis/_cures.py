"""The next steps that a message names, by the object that it is about."""

from typing import NamedTuple

from ..layer._standing import Owner


class Cures(NamedTuple):
    more_data: str
    inspect: str  # has a place for the number of rows
    otherwise: str  # if the calibration is large enough and clean


class FaultCures(NamedTuple):
    polarity: str
    shift: str
    dependence: str
    ties: str  # besides a finer score


_BY_HAND = "Inspect the {:,} highest calibration rows, and leave out those that are anomalies."
_SUSPECTS = (
    "Inspect `suspects({})`, and pass only the confirmed anomalies to "
    "`drop_calibration_rows(rows)`."
)
_APPEND = "Add normal data with `calibrate(x, append=True)`"
_REVIEW = "Until then, `review(x, k)` lists the most unusual rows."
_OTHER_MODELS = "try other models with `BestOf`, or list the most unusual rows with `review(x, k)`."
_KNOWN = (
    "list the most unusual rows with `review(x, k)`, and pass those that are anomalies to "
    "`BestOf.fit(x, anomalies=known)`."
)

CURES: dict[Owner, Cures] = {
    "layer": Cures(
        "Calibrate on more normal data.", _BY_HAND, "try other scores with `select_best`."
    ),
    "detector": Cures(
        f"{_APPEND}, or fit with `CrossValidation()`, which calibrates on every row. {_REVIEW}",
        _SUSPECTS,
        _OTHER_MODELS,
    ),
    "resampled": Cures(f"Fit on more normal data. {_REVIEW}", _SUSPECTS, _OTHER_MODELS),
    "derandomized": Cures(
        "Fit on more normal data, or give `DerandomizedSplits` a larger `n_calib`.",
        "Each split has up to {:,} such rows. Inspect a few times as many with `suspects(k)`, and "
        "pass only the confirmed anomalies to `drop_calibration_rows(rows)`.",
        "try other models with `BestOf`.",
    ),
    "weighted": Cures(
        "A row's own weight limits its p-value, and most estimators give anomalies large weights. "
        "Use `RobustWeightEstimator()`, or calibrate on more data like the batch.",
        _BY_HAND,
        "try another model, or `BestOf` on recent normal data.",
    ),
    "best": Cures(
        f"{_APPEND}. {_REVIEW}",
        "Inspect up to {:,} such rows in the normal data, and fit again without the confirmed "
        "anomalies. For any candidate but an AdaDetect, `best[name].suspects(k)` lists them.",
        _KNOWN,
    ),
    "adadetect": Cures(
        f"{_APPEND}. {_REVIEW}",
        "Look for up to {:,} such rows in the normal data, and fit again without the anomalies.",
        _OTHER_MODELS,
    ),
}

_RANDOM_TIES = '`Empirical(tie_break="randomized")` wins back a part of the loss.'
_RECALIBRATE = "Call `fit(x)` or `calibrate(x)` on recent normal data."
_SUBJECTS = "For several rows of one subject, pass `subjects=` to `fit` and `select`."
_SERIES = (
    "For a time series, fit a `ConformalDetector` with `Split(shuffle=False, gap=...)` and call "
    f"its `detect_events(x, alpha)`. {_SUBJECTS}"
)
ORDERED_DEPENDENCE = (
    "For a time series, call `detector.detect_events(x, false_events=1)` in place of `select`. "
    f"{_SUBJECTS}"
)
WEIGHTED_SHIFT = (
    "The weights do not make up for it. Calibrate on recent normal data, or try "
    "`RobustWeightEstimator()` if that is not in use."
)

_OF_A_DETECTOR = FaultCures(
    polarity='Fit again with `score_polarity="higher_is_normal"`, or without it if that is set.',
    shift=(
        "Call `detector.fit(x)` or `detector.calibrate(x)` on recent normal data. If there is "
        "none, fit with `weight_estimator=RobustWeightEstimator()`."
    ),
    dependence=(
        "For a time series, fit with `Split(shuffle=False, gap=...)` and call "
        f"`detector.detect_events(x, alpha)`. {_SUBJECTS}"
    ),
    ties=_RANDOM_TIES,
)
FAULT_CURES: dict[Owner, FaultCures] = {
    "layer": FaultCures(
        polarity="Higher must mean more anomalous: pass `-scores` to `calibrate` and `select`.",
        shift=(
            "Call `layer.calibrate(scores)` on recent normal data. If there is none, pass "
            "`weights=` to `calibrate` and `select`."
        ),
        dependence=(
            "For a time series, call `functional.events(calibration, scores, alpha, gap=...)`. For "
            "several rows of one subject, reduce each subject's scores to one."
        ),
        ties=_RANDOM_TIES,
    ),
    "detector": _OF_A_DETECTOR,
    "resampled": _OF_A_DETECTOR,
    "derandomized": _OF_A_DETECTOR,
    "best": FaultCures(
        polarity='Give the model as `ConformalDetector(model, score_polarity="higher_is_normal")`.',
        shift=_RECALIBRATE,
        dependence=_SERIES,
        ties="",
    ),
    "adadetect": FaultCures(
        polarity="Use a classifier whose output is higher for its second class.",
        shift=_RECALIBRATE,
        dependence=_SERIES,
        ties="",
    ),
}
