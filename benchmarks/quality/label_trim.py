"""Power and false discovery rate with anomalies in the calibration, cleaned or not."""

import argparse
import warnings
from collections import defaultdict

import labelled_tables as tables
import numpy as np
from scipy import stats

import torchcad as tc
from torchcad.metrics import false_discovery_rate, statistical_power

ALPHA, N, M, ANOMALIES = 0.1, 2000, 1000, 100
SHARES = (0, 0.005, 0.01, 0.02)
DESIGNS = [
    ("Gaussian", "Isolation Forest"),
    ("Gaussian", "Gaussian fit"),
    ("Shuttle", "Isolation Forest"),
    ("Shuttle", "Gaussian fit"),
    ("Shuttle", "LOF"),
]


class Scored:
    """A model for rows that hold their own score, so that each row is scored only once."""

    def fit(self, x):
        return self

    def decision_function(self, x):
        return x[:, 0]


def trial(rng, normal, anomalies, share):
    """Each treatment's false discovery proportion and power on one batch."""
    dirty = round(share * N)
    own, rest = np.split(rng.choice(normal, N + M, replace=False), [N])
    odd, extra = np.split(rng.choice(anomalies, ANOMALIES + dirty, replace=False), [ANOMALIES])
    x, labels = np.concatenate([odd, rest[ANOMALIES:]]), np.arange(M) < ANOMALIES
    calibration, is_anomaly = np.concatenate([extra, own[dirty:]]), np.arange(N) < dirty
    detector = tc.ConformalDetector(Scored())

    def outcome():
        selected = detector.select(x, ALPHA)
        return false_discovery_rate(labels, selected), statistical_power(labels, selected)

    detector.calibrate(calibration[~is_anomaly])
    yield "all anomalies removed", outcome()
    detector.calibrate(calibration)
    yield "no cleaning", outcome()
    for budget in (20, 50):
        rows = np.asarray(detector.calibrate(calibration).suspects(budget))
        detector.drop_calibration_rows(rows[is_anomaly[rows]])
        yield f"{budget} labels", outcome()
    detector.drop_calibration_rows(detector.calibrate(calibration).suspects(60))
    yield "top 3% dropped unseen", outcome()


def print_table(title, rows):
    treatments = list(next(iter(rows.values())))
    print(f"\n## {title}\n\n| | {' | '.join(treatments)} |\n{'|---' * (len(treatments) + 1)}|")
    for label, cells in rows.items():
        means = (np.mean(cells[treatment], 0) for treatment in treatments)
        print(f"| {label} | {' | '.join(f'{power:.2f} ({fdr:.3f})' for fdr, power in means)} |")
    errors = np.max([stats.sem(x) for cells in rows.values() for x in cells.values()], 0)
    print(f"\nLargest standard error: {errors[1]:.3f} for power, {errors[0]:.3f} for FDR")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", tc.ConformalWarning)
    by_share, by_design = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    for table, name in DESIGNS:
        data = tables.load(table)
        model = tables.MODELS[name]().fit(data.normal[:1500])
        scores = [-model.score_samples(x)[:, None] for x in (data.normal[1500:], data.strong)]
        for share in np.repeat(SHARES, options.trials):
            for treatment, result in trial(rng, *scores, share):
                by_share[f"{share:.1%}"][treatment].append(result)
                if share == SHARES[-1]:
                    by_design[f"{table}, {name}"][treatment].append(result)
    print_table("Power (FDR) by the share of anomalies in the calibration", by_share)
    print_table(f"Power (FDR) at {SHARES[-1]:.0%}", by_design)


if __name__ == "__main__":
    main()
