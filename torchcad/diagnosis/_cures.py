"""The next steps that a message names, by the object that it is about."""

from typing import NamedTuple

from ..layer._standing import Owner


class Cures(NamedTuple):
    """The steps in the order of their cost to the user. Each is made of whole sentences."""

    look: str  # empty if the object has no review
    other_models: str
    inspect: str  # has a place for the number of rows
    more_data: str

    @property
    def for_resolution(self) -> str:
        return in_turn(self.look, self.more_data)


def in_turn(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


class FaultCures(NamedTuple):
    polarity: str
    shift: str
    dependence: str
    ties: str  # besides a finer score


_REVIEW = "List the most unusual rows with `review(x, k)`."
_BEST_OF = "Try other models with `BestOf`."
_BY_HAND = "Inspect the {:,} highest calibration rows, and leave out those that are anomalies."
_SUSPECTS = (
    "Inspect `suspects({})`, and pass only the confirmed anomalies to "
    "`drop_calibration_rows(rows)`."
)
_REFIT = "Look for up to {:,} such rows in the normal data, and fit again without the anomalies."
_APPEND = "add normal data with `calibrate(x, append=True)`."

CURES: dict[Owner, Cures] = {
    "layer": Cures(
        "", "Try other scores with `select_best`.", _BY_HAND, "Calibrate on more normal data."
    ),
    "detector": Cures(
        _REVIEW,
        _BEST_OF,
        _SUSPECTS,
        f"To calibrate on every row, fit with `CrossValidation()`. Or {_APPEND}",
    ),
    "resampled": Cures(_REVIEW, _BEST_OF, _SUSPECTS, "To select more, fit on more normal data."),
    "derandomized": Cures(
        "",
        _BEST_OF,
        "Each split has up to {:,} such rows. Inspect a few times as many with `suspects(k)`, and "
        "pass only the confirmed anomalies to `drop_calibration_rows(rows)`.",
        "Give `DerandomizedSplits` a larger `n_calib`, or fit on more normal data.",
    ),
    "weighted": Cures(
        "",
        "Try another model, or `BestOf` on recent normal data.",
        _BY_HAND,
        "A row's own weight limits its p-value, and most estimators give anomalies large weights. "
        "Use `RobustWeightEstimator()`, or calibrate on more data like the batch.",
    ),
    "best": Cures(
        _REVIEW,
        "Pass those that are anomalies to `BestOf.fit(x, anomalies=known)`.",
        "Inspect up to {:,} such rows in the normal data, and fit again without the confirmed "
        "anomalies. For any candidate but an AdaDetect, `best[name].suspects(k)` lists them.",
        f'To calibrate on every row, fit `BestOf(n_calib="all")`. Or {_APPEND}',
    ),
    "unsplit": Cures(
        _REVIEW,
        "If the anomalies resemble each other, a split finds more: try `n_calib=0.5`.",
        _REFIT,
        f"To select more, {_APPEND}",
    ),
    "adadetect": Cures(_REVIEW, _BEST_OF, _REFIT, f"To select more, {_APPEND}"),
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
_OF_A_CONTEST = FaultCures(
    polarity='Give the model as `ConformalDetector(model, score_polarity="higher_is_normal")`.',
    shift=_RECALIBRATE,
    dependence=_SERIES,
    ties="",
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
    "best": _OF_A_CONTEST,
    "unsplit": _OF_A_CONTEST,
    "adadetect": FaultCures(
        polarity="Use a classifier whose output is higher for its second class.",
        shift=_RECALIBRATE,
        dependence=_SERIES,
        ties="",
    ),
}
