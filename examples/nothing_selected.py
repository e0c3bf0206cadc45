"""From an empty selection to a good one, on NASA's Statlog (Shuttle) data as river ships it.

The "normal" history holds 2% anomalies that nobody noticed. Needs pandas and river.
"""

import pandas as pd
from river.datasets import Shuttle
from sklearn.ensemble import IsolationForest

from torchcad import ConformalDetector, Split

table = pd.DataFrame([row | {"label": label} for row, label in Shuttle()])
table = table.sample(frac=1, random_state=0)
is_anomaly = table.pop("label") == 1
normal, anomalies = table[~is_anomaly], table[is_anomaly]
history = pd.concat([normal[:4900], anomalies[:100]])
batch = pd.concat([normal[4900:5850], anomalies[100:150]])

detector = ConformalDetector(IsolationForest(), Split(2000), seed=0).fit(history)
diagnosis = detector.diagnose(batch, alpha=0.1)
print(diagnosis, end="\n\n")

for finding in diagnosis.findings:
    if finding.kind == "contamination":
        suspects = detector.suspects(finding.rows)
        confirmed = [row for row in suspects if is_anomaly[row]]  # in practice, someone looks
        detector.drop_calibration_rows(confirmed)
        print(f"Inspected {len(suspects)} rows, and dropped {len(confirmed)} anomalies.")

selected = detector.select(batch, alpha=0.1)
print(f"Selected: {selected.sum()}  Anomalies: {is_anomaly[batch.index][selected].sum()} of 50")
