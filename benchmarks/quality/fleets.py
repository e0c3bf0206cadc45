"""False events and power of ``detect_events`` on recorded fleets, as Markdown tables.

Run from the repository's root: python -m benchmarks.quality.fleets
"""

import argparse
import warnings
from functools import partial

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
# Hourly readings in windows of a day. The first machine's incident is 2 of its own deviations high.
FLEET_SIZE, DAY, WEEK, SHORT_INCIDENT = 50, 24, 168, slice(40, 60)
SHORT_DESIGNS = {
    "100 windows each": {"history": 100},
    "A week each": {"history": WEEK},
    "A month each": {"history": 720},
    "5,000 windows each": {"history": 5000},
    "A week each, but the first is quiet and has 5,000": {
        "history": WEEK,
        "first": 5000,
        "quiet": 25,
    },
    "60 windows each": {"history": 60},
    "60 windows each, and the first is quiet": {"history": 60, "quiet": 25},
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


def short_trial(rng, history, first=None, quiet=1):
    def cut(counts, rise):
        machines = [rng.standard_normal(count + DAY - 1) for count in counts]
        machines[0][SHORT_INCIDENT] += rise
        machines[0] /= quiet
        names = np.repeat(np.arange(FLEET_SIZE), [len(values) for values in machines])
        return tc.windows(np.concatenate(machines), DAY, by=names)

    normal = cut([first or history] + [history] * (FLEET_SIZE - 1), 0)
    detector = tc.ConformalDetector(Energy()).calibrate(normal)
    # A budget of 1 is in reach only for new data that are no longer than the history.
    events = detector.detect_events(cut([min(history, WEEK)] * FLEET_SIZE, 2), false_events=1)
    overlaps = (events.stop + DAY - 1 > SHORT_INCIDENT.start) & (events.start < SHORT_INCIDENT.stop)
    is_true = overlaps & (events.series == 0)
    return (~is_true).sum(), is_true.any()


def print_table(heading, trials, runs):
    print(f"| {heading} | False events | Incident found |\n|---|---|---|")
    for name, run in trials.items():
        rng = np.random.default_rng(0)
        n_false, is_found = np.transpose([run(rng) for _ in range(runs)])
        print(f"| {name} | {mean(n_false)} | {is_found.mean():.2f} |", flush=True)
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", choices=["long", "short"], help="the table of those histories")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.ConformalWarning)
    if options.only != "short":
        trials = {name: partial(trial, **design) for name, design in DESIGNS.items()}
        print_table("Recording", trials, options.runs)
    if options.only != "long":
        trials = {name: partial(short_trial, **design) for name, design in SHORT_DESIGNS.items()}
        print_table("History", trials, options.runs)
