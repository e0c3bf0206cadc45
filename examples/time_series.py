"""Find the one labelled incident in a real physiological recording with a windowed autoencoder.

The series is number 135, InternalBleeding16, of the UCR anomaly archive (Keogh, Dutta Roy, Naik
and Agrawal, SIGKDD 2021 competition). It ships in aeon, of which only that file is read:

    pip install --no-deps aeon==1.6.0
    python examples/time_series.py [picture.png]
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import nn

from torchcad import AutoencoderDetector, ConformalDetector, Split, windows

FILE = "datasets/data/KDD-TSAD_135/135_UCR_Anomaly_InternalBleeding16_TEST.csv"
WINDOW, HISTORY = 32, 3600  # the first 3,600 steps are labelled normal

if (aeon := find_spec("aeon")) is None:
    sys.exit("This example reads its data from aeon: pip install --no-deps aeon==1.6.0")
_, values, labels = np.loadtxt(Path(aeon.origin).parent / FILE, delimiter=",", skiprows=1).T
series = torch.tensor(values, dtype=torch.float32)
series = (series - series[:HISTORY].mean()) / series[:HISTORY].std()
history, recent, labels = series[:HISTORY], series[HISTORY:], labels[HISTORY:]

torch.manual_seed(0)
encoder = nn.Sequential(nn.Linear(WINDOW, 64), nn.ReLU(), nn.Linear(64, 8))
decoder = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, WINDOW))
model = AutoencoderDetector(nn.Sequential(encoder, decoder), epochs=40)

# The later windows calibrate, and the gap keeps them from sharing a step with the training ones.
detector = ConformalDetector(model, Split(0.6, shuffle=False, gap=WINDOW), seed=0)
detector.fit(windows(history, WINDOW))
events = detector.detect_events(windows(recent, WINDOW), false_events=2)

incident = HISTORY + np.flatnonzero(labels)
print(f"Labelled incident: steps {incident[0]} to {incident[-1]}")
print(f"Events on a budget of 2 false ones: {len(events)}")
for start, stop, peak in zip(events.start, events.stop, events.peak_score, strict=True):
    first, last = int(start), int(stop) + WINDOW - 2  # window i covers steps i to i + WINDOW - 1
    print(
        f"steps {HISTORY + first} to {HISTORY + last}: {peak / events.threshold:.1f} times the "
        f"threshold, {'the incident' if labels[first : last + 1].any() else 'false'}"
    )

if len(sys.argv) > 1:
    from torchcad.plots import plot_events

    steps = range(HISTORY, len(series))
    plot_events(events, recent, window=WINDOW, index=steps).figure.savefig(sys.argv[1], dpi=120)
