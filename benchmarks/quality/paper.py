"""Rerun the experiments of arXiv:2605.13642 on the Shuttle data, and print Markdown tables."""

import argparse
import warnings
from collections import defaultdict

import experiments
import numpy as np
import shuttle
from joblib import Parallel, delayed
from scipy import stats
from tqdm.auto import tqdm

from torchcad import ConformalWarning

# What the paper reports, by how a row's name starts.
REPORTED = {
    "split": {"Isolation": "FDP 0.18, power 0.99"},
    "strategies": {},
    "conditional": {
        "marginal": "power 0.966, P90 0.150",
        "simes": "power 0.949, P90 0.094",
        "mc": "power 0.944, P90 0.102",
        "asymptotic": "power 0.853, P90 0.065",
    },
    "shift": {
        "no": "FDR 0.207, power 0.934",
        "logistic": "FDR 0.047, power 0.506",
        "true": "FDR 0.065, power 0.651",
    },
    "stream": {"standard": "1,481", "restart": "1,242"},
}


def trial(name, data, seed, size):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConformalWarning)  # small samples select nothing at times
        return name, list(getattr(experiments, name)(data, np.random.default_rng(seed), seed, size))


def summary(values):
    digits = 3 if np.mean(values) <= 1 else 0
    return f"{np.mean(values):,.{digits}f} ± {stats.sem(values):.{digits}f}"


def print_table(name, rows):
    lines = []
    for label, trials in rows.items():
        cells = {"": label} | {key: summary([float(x[key]) for x in trials]) for key in trials[0]}
        if name == "conditional":
            cells["P90 of FDP"] = f"{np.quantile([x['FDP'] for x in trials], 0.9):.3f}"
        if REPORTED[name]:
            cells["Paper"] = "".join(v for k, v in REPORTED[name].items() if label.startswith(k))
        lines.append(f"| {' | '.join(cells.values())} |")
    print(f"\n## {name}\n\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|", *lines, sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=REPORTED, default=list(REPORTED))
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="two trials with tiny models")
    options = parser.parse_args()
    size = experiments.Size(10, 3, 2, 1) if options.quick else experiments.Size()
    seeds, data = range(2 if options.quick else options.trials), shuttle.load()

    jobs = [delayed(trial)(name, data, seed, size) for name in options.only for seed in seeds]
    done = Parallel(1 if options.quick else options.n_jobs, return_as="generator")(jobs)
    tables = defaultdict(lambda: defaultdict(list))
    for name, rows in tqdm(done, total=len(jobs), unit="trials", disable=None):
        for label, values in rows:
            tables[name][label].append(values)
    print(f"Means and standard errors over {len(seeds)} trials")
    for name, rows in tables.items():
        print_table(name, rows)


if __name__ == "__main__":
    main()
