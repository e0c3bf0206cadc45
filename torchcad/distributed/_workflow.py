"""Calibration and selection over shards that lie on several ranks."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.checks import check_scores, check_weights
from .._base.checksum import checksum
from .._base.containers import as_tensor, like, matched_to_rows
from .._base.module import place
from .._base.seeds import draw_seed, seeded
from .._base.types import Numbers, Pruning
from .._kernels.wcs import wcs_among, wcs_candidates
from ..layer import Calibration, ConformalLayer
from ..layer._batch import Procedure, read_batch
from ..scoring import is_conformal, is_randomized
from ._collectives import agreement, broadcast_from_first, gather_shards, is_distributed, own_rank
from ._histogram import RankHistogram


def _device_of(scores: object, layer: ConformalLayer) -> torch.device:
    """The scores' device, or the layer's if they are a list, an array or an empty CPU tensor."""
    if isinstance(scores, Tensor) and (scores.numel() or not scores.is_cpu):
        return scores.device
    return layer.calibration_scores.device


def _read_shard(values: Numbers, name: str = "local_scores") -> Tensor:
    """One rank's values, flat. A column is accepted, since it cannot mean a batch of problems."""
    shard = check_scores(as_tensor(values, name), name, validate=name == "local_scores")
    if shard.dim() == 2 and shard.shape[1] == 1:
        return shard[:, 0]
    if shard.dim() != 1:
        raise ValueError(f"{name} must have shape (m,) or (m, 1), got {tuple(shard.shape)}")
    return shard


def _identity(calibration: Calibration) -> int:
    """A checksum of the calibration, without the weights' cumsum: CUDA's can differ by rank."""
    if calibration.weights is None:
        return calibration.identity
    return checksum([calibration.scores, calibration.weights])


def calibrate(
    layer: ConformalLayer,
    local_scores: Numbers,
    *,
    weights: Numbers | None = None,
    group: dist.ProcessGroup | None = None,
    generator: torch.Generator | None = None,
) -> ConformalLayer:
    """Calibrate ``layer`` on the scores of all ranks. Every rank must call it.

    Args:
        layer: Ends up the same on every rank.
        local_scores: This rank's share, shape ``(n_local,)``, possibly empty. Each row must be on
            one rank only, so drop what ``DistributedSampler`` pads.
        weights: This rank's calibration weights.
        group: The process group; the default one if None.
        generator: The source of the ``"mc"`` band's draws. Rank 0's decides.
    """
    generator = generator or layer.generator
    device = _device_of(local_scores, layer)
    with agreement(device, group) as report:
        scores = _read_shard(local_scores)
        if weights is not None:
            weights = _read_shard(matched_to_rows(weights, local_scores, "weights"), "weights")
            weights = check_weights(weights, scores, "weights")[1]
        report.same["the estimation"] = repr(layer.estimation)
        report.same["the use of weights"] = weights is not None
        if is_distributed() and getattr(layer.estimation, "method", None) == "mc":
            report.own["seed"] = draw_seed(generator)
    if "seed" in report.own:
        generator = seeded(report.everyone[0]["seed"])
    if weights is not None:
        weights = torch.cat(gather_shards(place(as_tensor(weights, "weights"), device), group))
    all_scores = torch.cat(gather_shards(place(scores, device), group))
    return layer.calibrate(all_scores, weights=weights, generator=generator)


def select(
    layer: ConformalLayer,
    local_scores: Numbers,
    alpha: float,
    *,
    weights: Numbers | None = None,
    pruning: Pruning = "homogeneous",
    group: dist.ProcessGroup | None = None,
    generator: torch.Generator | None = None,
) -> Any:
    """This rank's part of one BH, or with weights one WCS, over the scores of all ranks.

    BH exchanges ``n + 1`` counts. WCS exchanges the candidates, about ``alpha`` of the normal
    points and the anomalies. Every rank must call it, and bad input on one raises on all.

    Args:
        layer: The same calibration on every rank, with classical or conditional p-values.
        local_scores: This rank's share, shape ``(m_local,)``, possibly empty.
        alpha: The target false discovery rate over all ranks together.
        weights: This rank's test weights.
        pruning: For WCS; see :func:`torchcad.functional.wcs`.
        group: The process group; the default one if None.
        generator: The source of the pruning draws. Rank 0's decides.

    Example:
        >>> layer = calibrate(ConformalLayer(), torch.arange(99.0))
        >>> select(layer, torch.tensor([5.0, 200.0]), alpha=0.1)
        tensor([False,  True])
    """
    generator = generator or layer.generator
    weighted = weights is not None
    device = _device_of(local_scores, layer)
    with agreement(device, group) as report:
        calibration, estimation = layer.calibration, layer.estimation
        level = Procedure(alpha, "bh", pruning).check(estimation, weighted=weighted, grouped=False)
        if is_randomized(estimation) or not is_conformal(estimation) or calibration.groups:
            raise ValueError(
                "distributed.select needs classical or conditional p-values, not "
                f"{'groups' if calibration.groups else estimation}: only those follow from ranks "
                "that all processes share"
            )
        calibration.require_flat("distributed.select")
        if weights is not None:
            weights = _read_shard(matched_to_rows(weights, local_scores, "weights"), "weights")
        shard = _read_shard(local_scores)
        shape = as_tensor(local_scores, "local_scores").shape
        batch = read_batch(calibration, check_scores(shard, "scores"), weights)
        scores, own_weights = batch.scores, batch.weights
        report.same["the calibration"] = _identity(calibration)
        report.same |= {"alpha": level, "pruning": pruning}
        report.own["size"] = len(scores)
        if is_distributed() and weighted and pruning != "deterministic":
            report.own["seed"] = draw_seed(generator)

    ordered, tail_weights = calibration.scores, calibration.tail_weights
    if tail_weights is None or own_weights is None:
        counts = RankHistogram(layer).to(device).update(scores).all_reduce(group)
        return like(counts.select(scores, alpha).view(shape), local_scores)

    if "seed" in report.own:
        generator = seeded(report.everyone[0]["seed"])
    # Every rank repeats the same decision, so all need bitwise identical weights.
    shared_tail = broadcast_from_first(place(tail_weights.tail, device), group)
    tail_weights = tail_weights._replace(tail=shared_tail)
    selected = wcs_candidates(ordered, tail_weights, scores, level)
    index = selected.nonzero().squeeze(-1)
    shards = gather_shards(place(scores[index], device), group)
    chosen = wcs_among(
        ordered,
        tail_weights,
        torch.cat(shards),
        torch.cat(gather_shards(place(own_weights[index], device), group)),
        m=max(sum(other["size"] for other in report.everyone), 1),
        level=level,
        pruning=pruning,
        generator=generator,
    )
    own = chosen.split([len(shard) for shard in shards])[own_rank(group)]
    return like(selected.scatter_(0, index, own.to(selected.device)).view(shape), local_scores)
