"""False events and power of ``detect_events`` on recorded fleets, as a Markdown table.

Run from the repository's root: python -m benchmarks.quality.fleets
"""

import argparse
import warnings

import numpy as np

import torchcad as tc
from benchmarks.quality.series import mean
from tests.series.helpers import autoregressive

WINDOW, HISTORY, STEPS, BUDGET = 16, 12_000, 3000, 2
INCIDENT = slice(1030, 1060)  # of the first machine, which is raised by 4 of its own deviations
ALIKE = [(0, 1, None)] * 8
# Each machine's level, spread, and the degrees of freedom of its noise.
UNLIKE = [(number % 3, 0.2 * 2 ** (number / 1.5), (None, 10, 5)[number % 3]) for number in range(8)]
DESIGNS = {
    "One machine": {"machines": ALIKE[:1]},
    "One machine, with outages": {"machines": ALIKE[:1], "outages": (True, True)},
    "One machine, 1% of values missing": {"machines": ALIKE[:1], "missing": 0.01},
    "One machine, outages in the new data only": {"machines": ALIKE[:1], "outages": (False, True)},
    "8 like machines": {"machines": ALIKE},
    "8 unlike machines": {"machines": UNLIKE},
    "The same, with outages and missing values": {
        "machines": UNLIKE,
        "outages": (True, True),
        "missing": 0.01,
    },
    "The same, new data of 3 of them": {"machines": UNLIKE, "watched": 3},
    "8 like machines, and new ones without a history": {"machines": ALIKE, "renamed": True},
    "8 unlike machines, and new ones without a history": {"machines": UNLIKE, "renamed": True},
}


class Energy:
    def fit(self, x):
        return self

    def decision_function(self, x):
        return np.square(x).mean(1)


def recording(rng, machines, steps, has_outages, missing, is_new=False, first_name=0):
    rows = []
    for number, (level, spread, freedom) in enumerate(machines):
        noise = freedom and (lambda size, freedom=freedom: rng.standard_t(freedom, size))
        values, times = autoregressive(rng, steps, 0.7, noise), np.arange(steps)
        values[INCIDENT] += 4 * (is_new and number == 0)
        values[rng.random(steps) < missing] = np.nan
        is_kept = (times % 200 < 160) | (not has_outages)
        rows.append(
            np.c_[level + spread * values, times, np.full(steps, first_name + number)][is_kept]
        )
    values, times, names = np.concatenate(rows).T
    return tc.windows(
        values, WINDOW, time=times, by=names.astype(int), max_gap=1, skip_missing=True
    )


def trial(rng, machines, outages=(False, False), missing=0, watched=None, renamed=False):
    detector = tc.ConformalDetector(Energy(), tc.Split(0.8, shuffle=False, gap=WINDOW))
    detector.fit(recording(rng, machines, HISTORY, outages[0], missing))
    first = 100 * renamed
    new = recording(rng, machines[:watched], STEPS, outages[1], missing, True, first)
    events = detector.detect_events(new, false_events=BUDGET)
    overlaps = (events.end_time >= INCIDENT.start) & (events.start_time < INCIDENT.stop + WINDOW)
    is_true = overlaps & (events.series == first)
    return (~is_true).sum(), is_true.any()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", tc.ConformalWarning)
    print("| Recording | False events | Incident found |\n|---|---|---|")
    for name, design in DESIGNS.items():
        rng = np.random.default_rng(0)
        n_false, is_found = np.transpose([trial(rng, **design) for _ in range(runs)])
        print(f"| {name} | {mean(n_false)} | {is_found.mean():.2f} |", flush=True)
