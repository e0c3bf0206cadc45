"""The next steps that a message names, by the object whose selection was empty."""

from typing import Literal, NamedTuple

Owner = Literal["layer", "detector", "resampled", "derandomized", "weighted", "best", "adadetect"]


class Cures(NamedTuple):
    more_data: str
    inspect: str  # has a place for the number of rows
    otherwise: str  # if the calibration is large enough and clean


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
        f"Fit on more normal data. {_REVIEW}",
        "Look for up to {:,} such rows in the normal data, and fit again without the anomalies.",
        _OTHER_MODELS,
    ),
}
