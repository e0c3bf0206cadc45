"""What the detector adds to a model that costs almost nothing, and to one sample's inference."""

import subprocess
import sys
from functools import partial
from itertools import pairwise

import torch
from harness import per_step
from measure import Cost
from peer_detector import FirstColumn, calls
from torch import nn

import torchcad as tc


def _repeated(work, times):
    for _ in range(times):
        work()


def cheap_detector(run):
    x = torch.randn(1000, 10, dtype=torch.float64)
    detector = tc.ConformalDetector(FirstColumn(), score_polarity="higher_is_anomalous", seed=0)
    for name, work in calls(detector, x.numpy()).items():
        ours = Cost(run.best(work, on_host=True), 0)
        theirs = Cost(run.peer_best("cheap_detector", name, x), 0) if run.has_peer else None
        run.faster(f"`{name}`, a trivial detector, 1,000 rows", ours, "nonconform", theirs, 1)


def one_sample(run):
    models = {
        "900 weights": ([9, 32, 4, 32, 9], 200, 4),
        "10⁶ weights": ([512, 768, 128, 768, 512], 100, 1.5),
        "25·10⁶ weights": ([2048, 4096, 1024, 4096, 2048], 10, 1.15),
    }
    for name, (sizes, times, target) in list(models.items())[: 1 if run.quick else None]:
        layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
        model = nn.Sequential(*layers[:-1]).to(run.device).eval()
        x = torch.randn(1, sizes[0], device=run.device)
        detector = tc.ConformalDetector(model, seed=0).calibrate(torch.randn(200, sizes[0]))

        @torch.no_grad()
        def bare(model=model, x=x):
            return (model(x) - x).square().mean(1)

        works = (partial(detector.compute_p_values, x), bare)
        costs = run.time(*(partial(_repeated, work, times) for work in works), repeats=25)
        ours, theirs = (per_step(cost, times) for cost in costs)
        run.within(
            f"`compute_p_values`, one sample, {name}", ours, "bare inference", theirs, target
        )


def importing(run):
    program = """
import time, torch
start = time.perf_counter()
import torchcad
torchcad.ConformalLayer().calibrate(torch.randn(99)).select(torch.randn(9), 0.5)
print(time.perf_counter() - start)"""
    command = [sys.executable, "-W", "ignore", "-c", program]
    seconds = min(float(subprocess.check_output(command)) for _ in range(1 if run.quick else 3))
    run.at_most("`import torchcad` and use the layer, after `import torch`", seconds, 0.2, " s")


CASES = {case.__name__: case for case in (cheap_detector, one_sample, importing)}
