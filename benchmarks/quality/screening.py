"""How well ``screen`` ranks one unverified table, beside two of PyOD's models."""

import argparse

import labelled_tables
import mixed_tables
import numpy as np
import pandas as pd
from first_call import print_table
from pyod.models.iforest import IForest
from pyod.models.knn import KNN
from sklearn.metrics import average_precision_score
from sklearn.preprocessing import scale

import torchcad as tc

MOST_ROWS, SHARE = 3000, 0.03


def labelled(rng, name):
    normal, anomalies = (rng.permutation(x) for x in labelled_tables.labelled(name))
    normal = normal[:MOST_ROWS]
    rows = np.concatenate([normal, anomalies[: round(SHARE * len(normal))]])
    return rows, scale(rows), np.arange(len(rows)) >= len(normal)


def with_typing_errors(rng, name):
    """PyOD gets what its users would give it: medians in gaps, and an indicator for each label."""
    table = mixed_tables.load(name).sample(MOST_ROWS, random_state=rng).reset_index(drop=True)
    errors = rng.choice(mixed_tables.ERRORS[:4], round(SHARE * len(table)))
    table, faults = mixed_tables.planted(rng, table, errors, table)
    numbers = table.select_dtypes("number")
    labels = pd.get_dummies(table.drop(columns=numbers.columns), dummy_na=True)
    encoded = np.c_[scale(numbers.fillna(numbers.median())), labels].astype(float)
    return table, encoded, np.isin(np.arange(len(table)), list(faults))


def precisions(table, encoded, is_anomaly, seed):
    found = tc.screen(table, len(table), seed=seed)
    each = {
        "screen": found.scores[np.argsort(np.asarray(found.rows))],
        "KNN": KNN().fit(encoded).decision_scores_,
        "Isolation Forest": IForest(random_state=seed).fit(encoded).decision_scores_,
    }
    return {name: average_precision_score(is_anomaly, scores) for name, scores in each.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    trials, rng = parser.parse_args().trials, np.random.default_rng(0)
    for draw, names in (
        (labelled, labelled_tables.REAL),
        (with_typing_errors, mixed_tables.SOURCES),
    ):
        each = {x: [precisions(*draw(rng, x), seed) for seed in range(trials)] for x in names}
        means = pd.DataFrame({name: pd.DataFrame(own).mean() for name, own in each.items()}).T
        means.loc["mean"] = means.mean()
        rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in means.iterrows()]
        print_table(["Table", *means.columns], rows)


if __name__ == "__main__":
    main()
