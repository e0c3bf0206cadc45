"""The first call when the batch follows its history, beside the same rows shuffled."""

import argparse
import warnings
from pathlib import Path

import labelled_tables
import mixed_tables
import numpy as np
import pandas as pd
from first_call import ALPHA, LARGEST_BATCH, MOST_FITTED, print_table

import torchcad as tc

SHARE, MAX_SHARE = 0.1, 0.2
FLOOD = 0.1  # of the batch's normal rows, if so many are selected
TABLES = (*labelled_tables.REAL, *mixed_tables.TIME_STAMPED)


def stretch(rng, n_rows, size, is_shuffled):
    """The positions of a history and of the ``size`` rows after it, from a random start."""
    length = min(MOST_FITTED, n_rows * 3 // 5) + size
    positions = rng.integers(n_rows - length + 1) + np.arange(length)
    return np.split(rng.permutation(positions) if is_shuffled else positions, [-size])


def draw(rng, name, is_shuffled):
    """A history, a batch, and a mask of the batch's anomalies."""
    if name in mixed_tables.TIME_STAMPED:
        table = mixed_tables.load(name)
        history, batch = (
            table.iloc[x] for x in stretch(rng, len(table), LARGEST_BATCH, is_shuffled)
        )
        errors = rng.choice(mixed_tables.ERRORS[:4], round(SHARE * len(batch)))
        batch, faults = mixed_tables.planted(rng, batch, errors, history)
        return history, batch, np.isin(np.arange(len(batch)), list(faults))
    normal, anomalies = labelled_tables.labelled(name)
    count = int(min(SHARE * LARGEST_BATCH, SHARE * len(normal) / 3, len(anomalies)))
    old, new = stretch(rng, len(normal), round(count / SHARE) - count, is_shuffled)
    batch = np.concatenate([rng.permutation(anomalies)[:count], normal[new]])
    return normal[old], batch, np.arange(len(batch)) < count


def trial(rng, name, is_shuffled):
    history, batch, is_anomaly = draw(rng, name, is_shuffled)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = tc.BestOf(seed=int(rng.integers(2**31))).fit(history)
        calls = {
            "BestOf": lambda: best.select(batch, ALPHA),
            f"max_share={MAX_SHARE}": lambda: best.select(batch, ALPHA, max_share=MAX_SHARE),
            "adadetect alone": lambda: best["adadetect"].select(batch, ALPHA),
        }
        for method, call in calls.items():
            caught.clear()
            selected = np.asarray(call())
            yield {
                "tables": "time-stamped" if name in mixed_tables.TIME_STAMPED else "labelled",
                "table": name,
                "order": "shuffled" if is_shuffled else "recorded",
                "method": method,
                "fdr": selected[~is_anomaly].sum() / max(selected.sum(), 1),
                "power": selected[is_anomaly].mean(),
                "floods": selected[~is_anomaly].mean() > FLOOD,
                "warned": any("has moved" in str(x.message) for x in caught),
            }


def print_summary(results):
    rows = []
    for keys, own in results.groupby(["tables", "order", "method"], sort=False):
        errors = own.groupby("table")[["fdr", "power"]].sem()
        errors = np.sqrt((errors**2).sum()) / len(errors)
        means = [f"{own[name].mean():.2f} ± {error:.2f}" for name, error in errors.items()]
        counts = (own.warned.sum(), own.floods.sum(), (own.floods & ~own.warned).sum())
        rows.append([*keys, *means, f"{counts[0]} of {len(own)}", *map(str, counts[1:])])
    header = ["Tables", "Order", "Method", "FDR", "Power", "Warned", "Floods", "Silent floods"]
    print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--out", type=Path, help="a CSV file for each table's results")
    options, rows = parser.parse_args(), []
    for is_shuffled in (False, True):
        for name in options.tables:
            rng = np.random.default_rng(list(name.encode()))
            rows += [row for _ in range(options.trials) for row in trial(rng, name, is_shuffled)]
    results = pd.DataFrame(rows)
    if options.out:
        means = results.groupby(["tables", "table", "order", "method"], sort=False).mean()
        means.round(3).to_csv(options.out)
    print_summary(results)


if __name__ == "__main__":
    main()
