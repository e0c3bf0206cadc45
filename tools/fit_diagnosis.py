"""Fit the two networks of the diagnosis to simulated scores, and write them into the package.

    python tools/fit_diagnosis.py    # about 20 minutes on two cores

No real table takes part. ``benchmarks/diagnosis.py`` measures the result on those.
"""

import argparse
import copy
import json
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from joblib import Parallel, delayed
from simulated_scores import Population, between, draw, from_a_law, from_a_table

from torchcad import functional as F
from torchcad.diagnosis import _contamination, _networks, _resolution
from torchcad.diagnosis._profile import profile
from torchcad.diagnosis._ranking import Ranking

SHIPPED = Path(_networks.__file__).with_suffix(".json")
WIDTHS, BATCH_SIZE = (32, 32), 256
# The share of trials with the fault planted, and that of the others whose batch is all normal.
FAULTY = {"contamination": 0.3, "resolution": 0.25}
ALL_NORMAL = {"contamination": 0.25, "resolution": 0.55}
TOLERANCE = 0.3  # an edge is right if the logarithm of its count is this close to the truth's


class Trial(NamedTuple):
    population: Population
    ranking: Ranking
    n_dirty: int  # anomalies in the calibration
    n_anomalies: int  # and in the batch
    n_selected: int
    least: float  # the fewest rows that can be selected
    best: float  # the power with endless clean calibration data
    power: float


class Example(NamedTuple):
    profiles: np.ndarray
    is_edge: np.ndarray  # all False if the fault is absent
    weight: float


def is_strong(population):
    """Only anomalies that the detector can find are worth a finding."""
    return population.power(0.1, 0.1) >= 0.5


def draw_sizes(rng, question, fault, alpha):
    """The rows of the calibration and of the batch, and the anomalies in each."""
    # Sizes do not depend on the fault, or a small calibration alone would be evidence of one.
    sizes = (30, 2000) if question == "resolution" or rng.random() < 0.15 else (200, 5000)
    n = int(between(rng, *(sizes if rng.random() > 0.04 else (5000, 60_000))))
    m = int(between(rng, *rng.choice([(200, 4000), (1, 200), (4000, 1e5)], p=[0.88, 0.08, 0.04])))
    share = between(rng, 0.015, 0.3) * (rng.random() > (0.12 if fault else ALL_NORMAL[question]))
    if fault == "resolution":
        share = min(between(rng, 0.015, 1) / (alpha * n), 0.25)
    n_dirty = max(round(between(rng, 0.005, 0.08) * n), 4) if fault == "contamination" else 0
    return n, m, n_dirty, round(share * m)


def disturbed(rng, calibration, scores):
    """Some batches have moved, and some scores are rounded. Neither is the networks' to report."""
    low, middle, high = np.quantile(calibration, [0.25, 0.5, 0.75])
    if rng.random() < 0.15:
        move, stretch = rng.normal(size=2) * between(rng, 0.05, 0.7)
        scores = middle + (scores - middle) * np.exp(stretch / 2) + move * (high - low)
    if rng.random() < 0.08 and high > low:
        unit = (high - low) * between(rng, 0.03, 0.4)
        calibration, scores = np.round(calibration / unit), np.round(scores / unit)
    return torch.from_numpy(calibration), torch.from_numpy(scores)


def draw_trial(rng, populations, question):
    fault = question if rng.random() < FAULTY[question] else None
    population = populations[rng.integers(len(populations))]
    while not is_strong(population) and (fault or rng.random() < 0.3):
        population = populations[rng.integers(len(populations))]
    alpha = rng.choice([0.01, 0.05, 0.1, 0.2], p=[0.1, 0.3, 0.5, 0.1])
    n, m, n_dirty, n_anomalies = draw_sizes(rng, question, fault, alpha)
    samples = (
        np.r_[draw(rng, population.anomalous, odd), draw(rng, population.normal, size - odd)]
        for size, odd in ((n, n_dirty), (m, n_anomalies))
    )
    calibration, scores = disturbed(rng, *samples)
    # Bands, weights and Benjamini-Yekutieli raise the floor.
    level = alpha if rng.random() < 0.85 else alpha / between(rng, 1, 10)
    selected = F.select(calibration, scores, level).numpy()
    best = population.power(n_anomalies / m, alpha) if n_anomalies else 0
    power = selected[:n_anomalies].sum() / max(n_anomalies, 1)
    ranking, least = Ranking.of(calibration, scores), m / (level * (n + 1))
    return Trial(population, ranking, n_dirty, n_anomalies, selected.sum(), least, best, power)


def example(ranking, depths, counts, truth, weight):
    """``truth`` is what ``counts`` is at the true edge, or 0 without the fault."""
    is_edge = abs(np.log(counts / truth)) < TOLERANCE if truth else np.zeros(len(depths), bool)
    if not len(depths) or (truth and not is_edge.any()):
        return None
    return Example(profile(ranking, depths).astype(np.float32), is_edge, weight)


def contamination_example(rng, populations):
    trial = draw_trial(rng, populations, "contamination")
    depths = _contamination.possible_edges(trial.ranking)
    counts = depths - trial.ranking.tests_within(depths)
    cost = 1 + 2 * max(trial.best - trial.power, 0) if trial.n_dirty else 1
    return example(trial.ranking, depths, counts, trial.n_dirty, cost)


def resolution_example(rng, populations):
    trial = draw_trial(rng, populations, "resolution")
    findable = trial.n_anomalies * max(trial.best, trial.population.power(0.1, 0.1))
    is_absent = not trial.n_anomalies or findable > 1.5 * trial.least
    is_absent |= findable < trial.n_anomalies / 4
    if not is_absent and not (is_strong(trial.population) and findable < trial.least):
        return None  # either answer is fair
    n_selected = trial.n_selected
    depths = _resolution.possible_edges(trial.ranking, 2 * n_selected, trial.least - n_selected)
    counts = trial.ranking.tests_within(depths)
    return example(trial.ranking, depths, counts, 0 if is_absent else findable, 1)


EXAMPLES = {"contamination": contamination_example, "resolution": resolution_example}


def simulate(seed, n_trials, questions):
    """Examples for each question, from populations that this seed gives."""
    rng = np.random.default_rng(seed)
    sources = [from_a_table, from_a_table, from_a_law] * max(n_trials // 100, 5)
    populations = [each for source in sources for each in source(rng)]
    examples = {}
    for question in questions:
        make, own = EXAMPLES[question], copy.deepcopy(rng)  # so that each can be fitted alone
        examples[question] = [found for _ in range(n_trials) if (found := make(own, populations))]
    return examples


def loss_of(network, examples):
    """The cross entropy of one choice: any right edge, or else none."""
    lengths = torch.tensor([len(each.is_edge) for each in examples])
    is_used = torch.arange(lengths.max()) < lengths[:, None]
    profiles, edges, weights = zip(*examples, strict=True)
    each = network(torch.from_numpy(np.concatenate(profiles)))[:, 0]
    logits = torch.full(is_used.shape, -torch.inf).masked_scatter(is_used, each)
    is_right = is_used.masked_scatter(is_used, torch.from_numpy(np.concatenate(edges)))
    logits = torch.nn.functional.pad(logits, (0, 1))
    is_right = torch.cat([is_right, ~is_right.any(1, keepdim=True)], 1)
    losses = logits.logsumexp(1) - logits.masked_fill(~is_right, -torch.inf).logsumexp(1)
    return (losses * torch.tensor(weights)).mean()


def fit(examples, epochs):
    """The layers as ``_networks`` reads them, with the standardising folded into the first."""
    sample = torch.from_numpy(np.concatenate([each.profiles for each in examples[:20_000]]))
    mean, spread = sample.mean(0), sample.std(0)
    layers = [torch.nn.Linear(*pair) for pair in pairwise((len(mean), *WIDTHS, 1))]
    stack = torch.nn.Sequential(*(part for layer in layers for part in (layer, torch.nn.SiLU())))
    batches = [
        batch for _ in range(epochs) for batch in torch.randperm(len(examples)).split(BATCH_SIZE)
    ]
    optimizer = torch.optim.AdamW(stack.parameters(), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=len(batches))
    for batch in batches:
        optimizer.zero_grad()
        chosen = [examples[i] for i in batch.tolist()]
        loss_of(lambda x: stack[:-1]((x - mean) / spread), chosen).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        layers[0].weight /= spread
        layers[0].bias -= layers[0].weight @ mean
        return [torch.cat([layer.weight.T, layer.bias[None]]) for layer in layers]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=200_000, help="for each question")
    parser.add_argument("--parts", type=int, default=8, help="that are simulated side by side")
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--only", nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    parser.add_argument("--output", type=Path, default=SHIPPED)
    options = parser.parse_args()
    n_trials = options.trials // options.parts
    parts = Parallel(-1)(
        delayed(simulate)(seed, n_trials, options.only) for seed in range(options.parts)
    )
    networks = json.loads(SHIPPED.read_text())
    for question in options.only:
        torch.manual_seed(0)
        layers = fit([each for part in parts for each in part[question]], options.epochs)
        networks[question] = [layer.double().round(decimals=4).tolist() for layer in layers]
    text = json.dumps(networks, separators=(",", ":")).replace("],", "],\n")
    options.output.write_text(text + "\n")


if __name__ == "__main__":
    main()
