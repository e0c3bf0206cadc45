"""Error rates and power of events and of the monitor on dependent series, as Markdown tables.

Run from the repository's root: python -m benchmarks.quality.series
"""

import argparse
import math
import warnings

import numpy as np
import torch

import torchcad as tc
from tests.series.helpers import KINDS, false_and_found, with_episodes
from torchcad.functional import events, select

CALIBRATION, STEPS, EPISODES = 50_000, 20_000, 20
MONITOR_CALIBRATION, CALM, CHANGED = 20_000, 40_000, 40_000


def mean(values, digits=2):
    return f"{np.mean(values):.{digits}f} ± {np.std(values) / math.sqrt(len(values)):.{digits}f}"


def share_after_bh(calibration, scores, episodes, gap):
    """The share of false incidents among the steps that BH selects, joined as events are."""
    steps = select(torch.tensor(calibration), torch.tensor(scores), 0.1).numpy().nonzero()[0]
    incidents = np.split(steps, np.flatnonzero(np.diff(steps) > gap + 1) + 1) if len(steps) else []
    return sum((episodes[own] < 0).all() for own in incidents) / max(len(incidents), 1)


def events_row(make, rng, runs):
    rows = []
    for _ in range(runs):
        calibration, calm = np.split(make(rng, CALIBRATION + STEPS), [CALIBRATION])
        scores, episodes = with_episodes(rng, calm, EPISODES, height=5)
        by_share = events(calibration, scores, 0.1)
        by_budget = events(calibration, scores, false_events=2, gap=by_share.gap)
        false, found = false_and_found(by_share, episodes)
        rows.append(
            [
                by_share.gap,
                share_after_bh(calibration, scores, episodes, by_share.gap),
                false / max(len(by_share), 1),
                found / EPISODES,
                len(events(calibration, calm, false_events=2, gap=by_share.gap)),
                false_and_found(by_budget, episodes)[1] / EPISODES,
            ]
        )
    gap, bh, share, found, count, budget_found = np.transpose(rows)
    powers = f"{found.mean():.2f}", f"{budget_found.mean():.2f}"
    cells = f"{bh.mean():.2f}", mean(share, 3), powers[0], mean(count), powers[1]
    return f"{np.median(gap):.0f}", *cells


def monitor_row(make, rng, runs):
    plain, rows = [], []
    for run in range(runs):
        series = make(rng, MONITOR_CALIBRATION + CALM + CHANGED)
        calibration, calm, later = np.split(series, [MONITOR_CALIBRATION, len(series) - CHANGED])
        layer = tc.ConformalLayer().calibrate(calibration)
        monitor = tc.ExchangeabilityMonitor(layer, seed=run, block="auto")
        highest, delay = monitor.update_many(calm).restarted_martingale.max(), None
        if run % 4 == 0:  # these cost more, and need fewer runs
            delay = monitor.update_many(later + 1).first_alarm("restarted_ville")
            unblocked = tc.ExchangeabilityMonitor(layer, seed=run).update_many(calm)
            plain.append([unblocked.restarted_martingale.max() >= 20, delay])
        rows.append([monitor.block, highest >= 20, highest >= 100])
    (block, at_5, at_1), (without, delays) = np.transpose(rows), np.transpose(plain)
    found = delays >= 0
    cells = f"{without.mean():.2f}", mean(at_5, 3), mean(at_1, 3), f"{found.mean():.2f}"
    return f"{np.median(block):,.0f}", *cells, f"{np.median(np.where(found, delays, np.inf)):,.0f}"


TABLES = {
    "events": (
        events_row,
        "Gap | BH on steps: false share | `alpha=0.1`: false share | Found | "
        "`false_events=2`: false events | Found",
    ),
    "monitor": (
        monitor_row,
        "Block | Rang at 5%, no blocks | Rang at 5% | Rang at 1% | Found | Delay",
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", tc.ConformalWarning)
    for name in options.only:
        row, header = TABLES[name]
        print(f"## {name}\n\n| Normal series | {header} |\n{'|---' * (header.count('|') + 2)}|")
        for kind, make in KINDS.items():
            cells = row(make, np.random.default_rng(0), options.runs)
            print(f"| {kind} | {' | '.join(cells)} |", flush=True)
        print()
