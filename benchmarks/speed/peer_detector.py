"""A detector that costs almost nothing, and the same calls on it for both sides."""

import warnings


class FirstColumn:
    def fit(self, x, y=None):
        return self

    def decision_function(self, x):
        return x[:, 0]

    def get_params(self, deep=True):
        return {}

    def set_params(self, **params):
        return self


def calls(detector, x):
    detector.fit(x)
    return {
        "fit": lambda: detector.fit(x),
        "compute_p_value": lambda: detector.compute_p_value(x[0]),
        "select": lambda: detector.select(x),
    }


def cheap_detector(name, x):
    import logging

    from nonconform import ConformalDetector, Split

    # Its note on an empty selection would be timed too.
    warnings.simplefilter("ignore")
    logging.disable()
    detector = ConformalDetector(
        FirstColumn(), Split(0.2), score_polarity="higher_is_anomalous", seed=0
    )
    return calls(detector, x)[str(name)]


WORKS = {"cheap_detector": cheap_detector}
