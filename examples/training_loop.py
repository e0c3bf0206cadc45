"""Choose among the epochs, layers and scores of a training run, with no labels.

Keeping the epoch that selects most would break the guarantee. ``BestOf`` chooses and keeps it.
"""

import copy

import digits
import torch
from torch.utils.data import DataLoader

from torchcad import BestOf, MahalanobisDetector, NeighborsDetector, ReconstructionError
from torchcad.metrics import false_discovery_rate, statistical_power

torch.manual_seed(0)
train, calibration, test, is_anomaly = digits.load()
model = digits.autoencoder()
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)

candidates = {}
for epoch in range(1, 101):
    for batch in DataLoader(train, batch_size=64, shuffle=True):
        optimizer.zero_grad()
        (model(batch) - batch).square().mean().backward()
        optimizer.step()
    if epoch in (1, 10, 100):
        snapshot = copy.deepcopy(model)  # later steps must not change a candidate
        hidden, code = (snapshot, "1"), (snapshot, "2")  # layers, by their names in the module
        candidates |= {
            f"epoch {epoch}, reconstruction": ReconstructionError(snapshot),
            f"epoch {epoch}, hidden layer": NeighborsDetector(features=hidden).fit(train),
            f"epoch {epoch}, code": MahalanobisDetector(features=code).fit(train),
        }

# No candidate has seen the calibration images, so the false discovery rate is at most alpha.
result = BestOf(candidates, seed=0).calibrate(calibration).detect(test, alpha=0.1)
for name, count in result.counts.items():
    print(f"{name}: {count} on its own")
print(f"Chosen: {result.chosen}")

# The labels only grade the result.
power = statistical_power(is_anomaly, result.selected)
false_share = false_discovery_rate(is_anomaly, result.selected)
print(f"Selected: {result.selected.sum()}  Power: {power:.2f}  False share: {false_share:.2f}")
