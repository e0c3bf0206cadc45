"""How many planted typing errors ``BestOf()`` finds in real tables, and for what reasons."""

import argparse
import warnings

import mixed_tables as tables
import numpy as np
import pandas as pd
from first_call import ALPHA, print_table

import torchcad as tc

MOST_FITTED, BATCH, N_ERRORS = 3000, 600, 30
DISTANCES = ("neighbors", "nearest", "mahalanobis", "isolation_forest")


def trial(rng, name):
    table = tables.load(name)
    rows = table.iloc[rng.permutation(len(table))]
    history, seed = rows[BATCH : BATCH + MOST_FITTED], int(rng.integers(2**31))
    best = tc.BestOf(seed=seed).fit(history)
    for error in tables.ERRORS:
        batch, faults = tables.planted(rng, rows[:BATCH], [error] * N_ERRORS, history)
        if not faults:
            continue
        wrong, selected = list(faults), best.select(batch, ALPHA).to_numpy()
        alone = {x: best[x].select(batch, ALPHA).to_numpy()[wrong].mean() for x in DISTANCES}
        reasons = best.explain(batch.iloc[wrong]).idxmax(axis=1).to_numpy()
        is_right = reasons == np.array(list(faults.values()))
        yield {
            "Table": name,
            "Error": error,
            "Found": selected[wrong].mean(),
            "FDR": np.delete(selected, wrong).sum() / max(selected.sum(), 1),
            "cells": best["cells"].select(batch, ALPHA).to_numpy()[wrong].mean(),
            "Best distance or forest": max(alone.values()),
            "Right reason": is_right.mean(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--tables", nargs="+", choices=tables.SOURCES, default=tables.SOURCES)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", tc.ConformalWarning)
    trials = (trial(rng, name) for name in options.tables for _ in range(options.trials))
    results = pd.DataFrame([row for own in trials for row in own])
    for key in ("Error", "Table"):
        means = results.groupby(key, sort=False).mean(numeric_only=True)
        means.loc["all"] = results.mean(numeric_only=True)
        rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in means.iterrows()]
        print_table([key, *means.columns], rows)


if __name__ == "__main__":
    main()
