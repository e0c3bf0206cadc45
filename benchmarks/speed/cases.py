"""The speed and memory cases, with their targets."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from harness import HERE, per_step
from measure import Cost
from torch import nn

import torchcad as tc
from torchcad import functional as F
from torchcad import martingales
from torchcad.certificates import fdp_bounds


def core(run):
    for name, shape in (("normal", torch.clone), ("log-normal", torch.exp)):
        calibration, scores = shape(run.normal(10**5)), shape(run.batch(10**7))
        ours = run.time(partial(F.p_values, calibration, scores))
        ranking = run.peer("p_values", calibration, scores)
        run.faster(f"`p_values`, {name}", ours, "nonconform", ranking, 7)
        p = F.p_values(calibration, scores)
        ours, selecting = run.time(partial(F.bh, p, 0.05)), run.peer("bh", p)
        run.faster(f"`bh`, {name}", ours, "scipy", selecting, 20)
        ours = run.time(partial(F.select, calibration, scores, 0.05))
        both = ranking and Cost(ranking.seconds + selecting.seconds, 0)
        run.faster(f"`select`, {name}", ours, "the two together", both, 30)
    calibration, scores = calibration.float(), scores.float()
    ours, one_pass = run.time(
        partial(F.select, calibration, scores, 0.05), lambda: scores > 9, repeats=20
    )
    theirs = run.peer("select", calibration, scores)
    run.faster("`select`, log-normal, float32", ours, "the two together", theirs, 150)
    run.within("the same", ours, "one comparison of each score", one_pass)
    calibration, scores = calibration.double(), scores.double()
    worst = run.time(partial(F.select, calibration, scores + 1e9, 0.05), repeats=1)
    run.at_most("`select` memory, everything selected", worst.megabytes, scores.nbytes / 2e6, " MB")


def calibration(run):
    for n in (10**3, 10**6):
        scores, layer = run.normal(n).exp().float(), tc.ConformalLayer()
        batch = run.batch(10**6).exp().float()
        ours, sort = run.time(
            partial(layer.calibrate, scores), partial(np.sort, scores.cpu().numpy()), repeats=20
        )
        run.within(f"`calibrate`, n = {n:,}", ours, "`np.sort`", sort)
        first, later = run.time(
            lambda layer=layer, scores=scores, batch=batch: layer.calibrate(scores)(batch),
            partial(tc.ConformalLayer().calibrate(scores), batch),
        )
        run.within("that, and a first call with m = 10⁶", first, "a later call", later)


def _by_searchsorted(calibration, scores):
    n = len(calibration)
    below = torch.searchsorted(calibration.sort().values, scores)
    return below.neg_().add_(n + 1).double().div_(n + 1)


def ranks(run):
    """The worst case for the CPU route, over shapes of data that suit ``searchsorted`` or not."""
    shapes = {
        "normal": lambda x: x,
        "float32": lambda x: x.float(),
        "log-normal": lambda x: (3 * x).exp(),
        "Cauchy": lambda x: x / x.roll(1),
        "tied": lambda x: x.round(),
        "infinite": lambda x: x.where(x < 2, torch.inf),
        "sorted": lambda x: x.sort().values,
        "constant batch": lambda x: x if len(x) % 2 else torch.zeros_like(x),
    }
    rows = []
    for n, m in (
        (11, 10**6),
        (11, 3 * 10**6),
        (1001, 10**5),
        (1001, 6 * 10**5),
        (10_001, 6 * 10**5),
        (100_001, 2 * 10**6),
        (10**6 + 1, 10**6),
    ):
        for name, shape in shapes.items():
            data = shape(run.normal(n)), shape(run.normal(m))
            works = partial(F.p_values, *data), partial(_by_searchsorted, *data)
            rounds = [[run.best(work) for work in works] for _ in range(1 if run.quick else 3)]
            ours, plain = (Cost(min(times), 0) for times in zip(*rounds, strict=True))
            rows.append(
                (ours.seconds / plain.seconds, f"{name}, n = {n:,}, m = {m:,}", ours, plain)
            )
    _, case, ours, plain = max(rows)
    run.within(
        f"`p_values`, worst of {len(rows)} cases ({case})", ours, "plain `searchsorted`", plain, 1.2
    )


def _autoencoder():
    sizes = [9, 32, 4, 32, 9]
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def detector(run):
    model, x = _autoencoder().to(run.device), torch.randn(run.size(5 * 10**6), 9, device=run.device)
    x[::50] += 5
    calibrated = tc.ConformalDetector(model, progress=False).calibrate(torch.randn(10**5, 9))

    @torch.inference_mode()
    def bare(size):
        return torch.cat([(model(batch) - batch).square().mean(1) for batch in x.split(size)])

    ours, *loops = run.time(
        lambda: calibrated.select(x), *(partial(bare, 2**k) for k in range(12, 17))
    )
    run.within("`detector.select`, 5·10⁶ rows", ours, "bare loop, best batch size", min(loops), 1.2)


def shift(run):
    calibration, w = run.normal(10**4), (run.normal(10**4) / 2).exp()

    def data(m):
        return calibration, run.batch(m), w, (run.normal(m) / 2).exp()

    small, medium, large = data(20_000), data(10**6), data(10**7)
    ours = run.time(lambda: F.wcs(*small, 0.05), repeats=30)
    run.faster("`wcs`, m = 20,000", ours, "nonconform", run.peer("wcs", *small, repeats=1), 1000)
    million, ours = run.time(lambda: F.wcs(*medium, 0.05), lambda: F.wcs(*large, 0.05))
    run.within("`wcs`, m = 10⁷", ours, "m = 10⁶", million, 15)
    few = calibration[:1000], small[1][:100], w[:1000], small[3][:100]
    layer = tc.ConformalLayer().calibrate(few[0], weights=few[2])
    ours = run.time(partial(layer, few[1], weights=few[3]), repeats=300)
    theirs = run.peer("weighted_p_values", *few, repeats=300)
    run.faster("weighted layer, n = 1,000, m = 100", ours, "nonconform", theirs)
    ours = run.time(lambda: F.p_values(*large[:2], calibration_weights=w, weights=large[3]))
    run.faster(
        "weighted `p_values`, m = 10⁷", ours, "nonconform", run.peer("weighted_p_values", *large), 5
    )


def _feed(watcher, values):
    return [watcher.update(value).triggered_alarms for value in values]


def streams(run):
    p = torch.rand(run.size(10**6), dtype=torch.float64).to(run.device)
    few, some = p[: run.size(2000)], p[: run.size(10**5)]
    for name in ("PowerMartingale", "SimpleMixtureMartingale", "SimpleJumperMartingale"):
        make = partial(getattr(martingales, name), alarm_config=martingales.AlarmConfig(100))
        ours = per_step(run.time(lambda make=make: make().update_many(p)), len(p))
        theirs = per_step(run.peer("update_many", name, some, repeats=1), len(some))
        run.faster(f"`{name}.update_many`, a step", ours, "nonconform", theirs, 200)
        ours = per_step(run.time(partial(_feed, make(), few.tolist())), len(few))
        theirs = per_step(run.peer("update", name, few, repeats=7), len(few))
        run.faster(f"`{name}.update`", ours, "nonconform", theirs, 2)
    scores = run.normal(10**5)
    ours = run.time(lambda: F.sequential_p_values(scores))
    run.faster(
        "`sequential_p_values`, 10⁵ scores",
        ours,
        "nonconform",
        run.peer("sequential_p_values", scores),
        20,
    )
    works = []
    for history in (10**4, 10**6):
        monitor = tc.ExchangeabilityMonitor(tc.ConformalLayer().calibrate(run.normal(1000)))
        for chunk in run.normal(history).split(5000):
            monitor.update_many(chunk)
        works.append(partial(_feed, monitor, scores[:300].unbind()))
    short, long = (per_step(cost, len(scores[:300])) for cost in run.time(*works))
    run.within("monitor `update`, history of 10⁶", long, "history of 10⁴", short, 3)


def ensembles(run):
    x, module = torch.randn(run.size(1000), 9, device=run.device), _autoencoder().to(run.device)

    def fit(vectorize):
        model = tc.AutoencoderDetector(module, epochs=10, vectorize=vectorize)
        strategy = tc.JackknifeBootstrap(3 if run.quick else 100)
        tc.ConformalDetector(model, strategy, seed=0, progress=False).fit(x).compute_p_values(x)

    batched, looped = run.time(partial(fit, True), partial(fit, False), repeats=2)
    run.faster("JaB+, 100 autoencoders", batched, "one at a time", looped, 10)


def estimations(run):
    n, draws = run.size(10**4), run.size(10**4)
    ours = run.time(lambda: F.conditional_band(n, 0.1, "mc", draws=draws), repeats=3)
    theirs = run.peer("mc_band", run.normal(10**4), draws, repeats=2)
    run.faster("mc band, n = 10⁴, 10⁴ draws", ours, "nonconform", theirs, 3)
    large = run.time(lambda: F.conditional_band(10 * n, 0.1, "mc", draws=draws), repeats=1)
    run.at_most("mc band memory, n = 10⁵", large.megabytes, 500, " MB")
    for name, shape in (("normal", torch.clone), ("log-normal", torch.exp)):
        calibration, scores = shape(run.normal(10**5)), shape(run.batch(10**7))
        kinds = (tc.Empirical(), tc.ConditionalEmpirical("simes"), tc.Probabilistic())
        classical, *others = run.time(
            *(partial(tc.ConformalLayer(x).calibrate(calibration), scores) for x in kinds)
        )
        for kind, cost in zip(("conditional", "kernel"), others, strict=True):
            run.within(f"{kind} p-values, {name}", cost, "classical", classical, 3)


def groups(run):
    calibration, scores, count = run.normal(10**6), run.normal(10**7), run.size(10**4)
    own = torch.arange(len(calibration), device=run.device) % count
    labels = torch.randint(count, scores.shape, device=run.device)
    layer = tc.ConformalLayer().calibrate(calibration, groups=own)
    plain = partial(torch.searchsorted, layer.calibration_scores, scores)
    ours, theirs = run.time(lambda: layer(scores, groups=labels), plain, repeats=3)
    run.within("10,000 groups, n = 10⁶, m = 10⁷", ours, "plain `searchsorted`", theirs, 5)
    scores, integers = scores[: len(calibration)], labels[: len(calibration)].cpu().numpy() % 100
    names = np.array([f"site {code}" for code in range(100)])[integers]

    def calibrate_and_rank(groups):
        return tc.ConformalLayer().calibrate(calibration, groups=groups)(scores, groups=groups)

    for kind, make in (("list", np.ndarray.tolist), ("NumPy array", np.asarray)):
        costs = run.time(*(partial(calibrate_and_rank, make(x)) for x in (names, integers)))
        run.within(
            f"100 string groups in a {kind}, n = m = 10⁶", costs[0], "integers", costs[1], 1.2
        )


def certificates(run):
    calibration, scores, bounds = run.normal(1000), run.batch(10**5, share=0.1), []
    ours = run.time(lambda: bounds.append(fdp_bounds(calibration, scores).bound_at(0.01)))
    theirs = run.peer("fdp_bound", F.p_values(calibration, scores), len(calibration), repeats=2)
    run.faster("`fdp_bounds`, n = 1,000, m = 10⁵", ours, "nonconform", theirs, 30)
    if theirs is not None:
        ratio = torch.tensor(bounds).mean() / torch.tensor(run.peer_values).mean()
        run.at_most("its mean bound at p ≤ 0.01, over nonconform's", float(ratio), 1.05, "×")


def _stream(run, count, processes):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, HERE / "stream.py", str(run.device), str(run.size(count))]
        command += [str(processes), Path(folder, "store")]
        workers = [
            subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE)
            for rank in range(processes)
        ]
        return max(Cost(*json.loads(worker.communicate()[0])) for worker in workers)


def scale(run):
    # Short runs before and after, so that both sides meet the machine's slow spells.
    before, long, after = (_stream(run, count, 1) for count in (10**8, 10**9, 10**8))
    tenfold, pair = (
        Cost(5 * (before.seconds + after.seconds), before.megabytes),
        _stream(run, 10**9, 2),
    )
    run.within("`RankHistogram`, 10⁹ scores, one thread", long, "ten times 10⁸", tenfold, 1.1)
    run.at_most("its memory above the imports", long.megabytes, 300, " MB")
    run.faster("the same on two processes", pair, "one process", long)


CASES = {
    case.__name__: case
    for case in (
        core,
        calibration,
        ranks,
        detector,
        shift,
        streams,
        ensembles,
        estimations,
        groups,
        certificates,
        scale,
    )
}
