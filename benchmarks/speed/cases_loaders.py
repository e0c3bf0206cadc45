"""Real loaders and live readings, beside the loop that a user would write."""

import copy
import time
import warnings
from functools import partial
from itertools import count, pairwise

import numpy as np
import torch
from harness import per_step
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset

import torchcad as tc
from torchcad import functional as F

EPOCHS, BATCH = 5, 64


class Samples(Dataset):
    """Each read waits, as for a disk, or else does a few torch operations."""

    def __init__(self, size, shape, wait=0.0):
        self.x, self.wait = torch.randn(size, *shape), wait

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        if self.wait:
            time.sleep(self.wait)
            return self.x[row]
        return ((self.x[row] - 0.1) / 2).clamp(-3, 3).flip(-1)


def _layers(*sizes):
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


KINDS = {
    "rows": ((32,), lambda: _layers(32, 64, 8, 64, 32)),
    "images": (
        (3, 16, 16),
        lambda: nn.Sequential(
            nn.Conv2d(3, 8, 4, 2, 1), nn.ReLU(), nn.ConvTranspose2d(8, 3, 4, 2, 1)
        ),
    ),
}


@torch.no_grad()
def _errors(model, loader, device):
    batches = (x.to(device, non_blocking=True) for x in loader)
    return torch.cat([(model(x) - x).square().flatten(1).mean(1) for x in batches])


def _fit_by_hand(model, data, device):
    model, n_training = copy.deepcopy(model), int(0.8 * len(data))
    optimizer = torch.optim.Adam(model.parameters())
    loader = DataLoader(Subset(data, range(n_training)), BATCH, shuffle=True, num_workers=4)
    for _ in range(EPOCHS):
        for batch in loader:
            x = batch.to(device, non_blocking=True)
            optimizer.zero_grad()
            (model(x) - x).square().mean().backward()
            optimizer.step()
    held_out = DataLoader(Subset(data, range(n_training, len(data))), BATCH, num_workers=4)
    return _errors(model, held_out, device).sort()


def training(run):
    warnings.filterwarnings("ignore", "This DataLoader will create")
    for name, (shape, make) in KINDS.items():
        for size in (100,) if run.quick else (1000, 10_000):
            data, model = Samples(size, shape, wait=1e-3), make().to(run.device)
            adapter = tc.AutoencoderDetector(model, epochs=EPOCHS, batch_size=BATCH)
            fit = partial(
                tc.ConformalDetector(adapter, seed=0).fit, DataLoader(data, BATCH, num_workers=4)
            )
            ours, theirs = run.time(fit, partial(_fit_by_hand, model, data, run.device), repeats=2)
            work = f"`fit`, {size:,} {name}, 4 workers, 1 ms a read"
            run.within(work, ours, "a hand-written loop", theirs, 1.15)


def _select_by_hand(model, calibration, loader, device):
    return F.select(calibration, _errors(model, loader, device), 0.1)


def scoring(run):
    for name, (shape, make) in KINDS.items():
        for size in (100,) if run.quick else (5000, 50_000):
            model, held_out = make().to(run.device).eval(), DataLoader(Samples(500, shape), BATCH)
            loader, calibration = (
                DataLoader(Samples(size, shape), BATCH),
                _errors(model, held_out, run.device),
            )
            detectors = [tc.ConformalDetector(model, seed=x).calibrate(held_out) for x in (0, None)]
            *ours, theirs = run.time(
                *(partial(detector.select, loader, 0.1) for detector in detectors),
                partial(_select_by_hand, model, calibration, loader, run.device),
                repeats=7 if size < 10_000 else 3,
            )
            for cost, kind in zip(ours, ("with", "without"), strict=True):
                work = f"`select`, a loader of {size:,} {name}, {kind} a seed"
                run.within(work, cost, "a hand-written loop", theirs, 1.1)


def _repeated(work, times):
    for _ in range(times):
        work()


def _each_step(run, ours, theirs, times):
    costs = run.time(*(partial(_repeated, work, times) for work in (ours, theirs)), repeats=15)
    return (per_step(cost, times) for cost in costs)


def ensemble(run):
    for name, sizes in {"5,000": (32, 64, 8, 64, 32), "10⁶": (512, 768, 128, 768, 512)}.items():
        adapter = tc.AutoencoderDetector(_layers(*sizes).to(run.device), epochs=1)
        detector = tc.ConformalDetector(adapter, tc.CrossValidation(5), seed=0)
        x, members = (
            torch.randn(1, sizes[0]).to(run.device),
            detector.fit(torch.randn(200, sizes[0])).models_,
        )

        @torch.no_grad()
        def in_turn(x=x, members=members):
            return torch.stack([(model(x) - x).square().mean(1) for model in members]).median(0)

        ours, theirs = _each_step(run, partial(detector.compute_p_values, x), in_turn, 50)
        work = f"One sample through five folds of {name} weights"
        run.within(work, ours, "its members in turn", theirs, 1)


def live(run):
    length, channels = 32, 16
    model = nn.Sequential(
        nn.Flatten(), _layers(512, 768, 128, 768, 512), nn.Unflatten(1, (length, -1))
    )
    detector = tc.ConformalDetector(model.to(run.device).eval())
    detector.calibrate(tc.windows(torch.randn(2000, channels), length))
    for n_series, times, target in ((1, 100, 1.5), (1000, 3, 2)):
        monitor, clock = tc.EventMonitor(detector, per=2000 / n_series / 2), count()
        names = list(range(n_series)) if n_series > 1 else None
        readings = np.random.randn(length + 1, n_series, channels).astype("float32")
        windows = torch.randn(n_series, length, channels).to(run.device)

        def update(monitor=monitor, clock=clock, names=names, readings=readings):
            step = next(clock)
            monitor.update(readings[step % len(readings)], step, names)

        @torch.no_grad()
        def bare(windows=windows):
            return (model(windows) - windows).square().mean((1, 2))

        _repeated(update, length)
        ours, theirs = _each_step(run, update, bare, times)
        work = f"`EventMonitor.update`, {n_series:,} series, 10⁶ weights"
        run.within(work, ours, "the model on their windows", theirs, target)


CASES = {case.__name__: case for case in (training, scoring, ensemble, live)}
