"""Events beside a sort, and the monitor's single steps beside nonconform's."""

from functools import partial

import torch
from harness import per_step
from peer_detector import FirstColumn

import torchcad as tc
from torchcad import functional as F


def events(run):
    noise = torch.randn(2 * run.size(10**7) + 31, device=run.device)
    calibration, scores = noise.unfold(0, 32, 1).mean(1).chunk(2)
    scores[:: len(scores) // 50] += 5
    short, long = calibration[: run.size(10**6)], calibration
    sort = run.time(noise[: len(scores)].sort, repeats=1)
    for name, work in {
        "n = 10⁶, `alpha`": partial(F.events, short, scores, 0.3),
        "n = 10⁶, `false_events`": partial(F.events, short, scores, false_events=20),
        "n = 10⁷, `alpha`, `gap=0`": partial(F.events, long, scores, 0.3, gap=0),
    }.items():
        run.within(
            f"`events`, 10⁷ steps, {name}", run.time(work, repeats=1), "`torch.sort`", sort, 3
        )


def monitor(run):
    calibration, rows = run.normal(4 * 10**5).view(-1, 4)[:1000], run.normal(4000).view(-1, 4)
    layer, scores = tc.ConformalLayer().calibrate(calibration[:, 0]), rows[:, 0]
    detector = tc.ConformalDetector(FirstColumn(), seed=0).calibrate(calibration.cpu().numpy())
    on_scores = run.peer("monitor_scores", calibration[:, 0], scores, repeats=7)
    on_samples = run.peer("monitor_samples", calibration, rows, repeats=7)
    for name, source, block, values, theirs in (
        ("a float", layer, 1, scores.tolist(), on_scores),
        ("a tensor score", layer, 1, scores.unbind(), on_scores),
        ("a float, `block=50`", layer, 50, scores.tolist(), on_scores),
        ("a row for a trivial detector", detector, 1, list(rows.cpu().numpy()), on_samples),
    ):
        own = tc.ExchangeabilityMonitor(source, seed=0, block=block)
        ours = run.time(lambda own=own, x=values: [own.update(one).triggered_alarms for one in x])
        ours, theirs = per_step(ours, len(values)), per_step(theirs, len(values))
        run.faster(f"monitor `update`, {name}", ours, "nonconform", theirs, 1)


CASES = {"events": events, "monitor": monitor}
