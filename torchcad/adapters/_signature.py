"""Whether the code at hand is the code that was calibrated.

A signature holds the scores of one small probe batch. The batch is made up, unless real samples are
at hand, so that a file holds none. A change that the probe does not reach goes unnoticed.
"""

import math
import platform
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, map_columns, own_copy
from .._data.schema import Schema
from .._run.scoring import Scorer

_ROWS = 4
_VARYING_SIZE = 32  # stands in for a length that differs from batch to batch
_MOST_VALUES = 1024  # of an embedding's
_TIGHT = 1e-4  # the same kernels in full precision differ by less
_LOOSE = 0.05  # and another device's kernels in half precision by less than this
_NUDGE = 1 + 2.0**-20  # a few roundings of float32
_NOISE_MARGIN = 10  # on a spread that only two more runs have shown


class Verdict(NamedTuple):
    """A signature against the code at hand."""

    was_tried: bool
    difference: str | None = None
    error: str | None = None  # what it raised on the batch that the calibrated code scored


def _made_up(shape: Sequence[int], low: float, high: float, is_integer: bool) -> Tensor:
    """The same numbers on every machine, without a pattern that a model could be blind to."""
    steps = torch.arange(_ROWS * math.prod(shape), dtype=torch.float64, device=CPU)
    values = (low + (steps**2 * 0.618) % 1 * (high - low)).view(_ROWS, *shape)
    return values.round().long() if is_integer else values.float()


def _batch_for(signature: Record, schema: Schema) -> Batch:
    low, high = signature["range"]
    samples = _made_up(signature["shape"], low, high, signature["is_integer"])
    labels = torch.ones(_ROWS, dtype=torch.int64, device=CPU) if signature["has_labels"] else None
    return schema.packed(samples, labels)


def _scores(scorer: Scorer, batch: Batch, seed: int = 0, factor: float = 1) -> Tensor:
    def scaled(column: Tensor) -> object:
        is_float = isinstance(column, Tensor) and column.is_floating_point()
        return column * factor if is_float else own_copy(column)

    with BorrowedGenerators(seed if scorer.may_draw else None, scorer.device), scorer.evaluating():
        scores = scorer.score_batch(map_columns(scaled, batch))
    return scores.detach().flatten()[:_MOST_VALUES].cpu().double()


def _arithmetic(scorer: Scorer) -> list[str]:
    """Equal where the same kernels and random draws are to be expected."""
    processor = [platform.machine(), torch.backends.cpu.get_cpu_capability()]
    return [scorer.device.type, str(torch.__version__), *processor]


def signature_of(scorer: Scorer, schema: Schema, real: Batch = None) -> Record:
    """Empty if the scorer cannot score the probe batch, or gives it no finite score."""
    signature: Record = {"arithmetic": _arithmetic(scorer)}
    if real is None:
        if (shape := schema.shape if schema.seen_shape is None else schema.seen_shape) is None:
            return {}
        is_known = schema.value_range and all(map(math.isfinite, schema.value_range))
        signature |= {
            "shape": [_VARYING_SIZE if size is None else size or 1 for size in shape],
            "range": schema.value_range if is_known else (0.0, 1.0),
            "is_integer": schema.dtype is not None and not schema.dtype.is_floating_point,
            "has_labels": True,
        }
    batch = _batch_for(signature, schema) if real is None else real
    try:
        scores = _scores(scorer, batch)
        # How far rounding moves them, and noise that no seed reaches.
        nudged = torch.stack([_scores(scorer, batch, factor=x) for x in (_NUDGE, 1 / _NUDGE)])
        spread = float((nudged - scores)[:, scores.isfinite()].abs().max())
        draws = scorer.may_draw and not _scores(scorer, batch, seed=1).equal(scores)
    except Exception:  # a score need not work on arbitrary numbers
        return {}
    if not math.isfinite(spread):
        return {}
    return signature | {"scores": scores, "spread": spread, "draws": draws}


def compare(
    signature: Record | None, scorer: Scorer, schema: Schema, real: Batch = None
) -> Verdict:
    """``real`` is the batch that the signature was made of, if that was not made up."""
    signature = _upgraded(signature or {})
    is_same_arithmetic = signature.get("arithmetic") == _arithmetic(scorer)
    if not signature or (signature["draws"] and not is_same_arithmetic):
        return Verdict(was_tried=False)
    try:
        found = _scores(scorer, _batch_for(signature, schema) if real is None else real)
    except Exception as error:
        return Verdict(was_tried=False, error=f"{type(error).__name__}: {error}")
    saved = signature["scores"].cpu()
    is_finite = saved.isfinite()
    size = float(saved[is_finite].abs().max())
    # An accelerator may use TF32.
    is_tight = is_same_arithmetic and scorer.device == CPU and scorer.has_full_precision
    tolerance = _TIGHT * size if is_tight else _LOOSE * size + 1e-6
    tolerance += _NOISE_MARGIN * signature["spread"]
    if found.shape == saved.shape and ((found - saved).abs() <= tolerance)[is_finite].all():
        return Verdict(was_tried=True)
    shown = [[float(f"{score:.6g}") for score in x[:_ROWS].tolist()] for x in (found, saved)]
    return Verdict(True, "they give other scores for the same samples ({}, not {})".format(*shown))


def _upgraded(signature: Record) -> Record:
    """Release 0.2 stored the scores of several batches, of which one is enough."""
    if "probes" not in signature:
        return signature
    for name in ("unit", "tokens"):
        if name in signature["probes"]:
            batch = {"range": (0.0, 1.0), "is_integer": name == "tokens", "has_labels": False}
            shared = {key: signature[key] for key in ("shape", "arithmetic")}
            return dict(signature["probes"][name]) | batch | shared
    return {}


def signature_from_canary(scores: Tensor | None, schema: Schema) -> Record:
    """Release 0.1 stored the scores alone."""
    if scores is None or schema.shape is None or not scores.isfinite().any():
        return {}
    shape = [_VARYING_SIZE if size is None else size or 1 for size in schema.shape]
    probe = {"scores": scores, "spread": 0.0, "draws": False}
    return {"probes": {"unit": probe}, "arithmetic": None, "shape": shape}


def check_signature(signature: Record, scorer: Scorer, schema: Schema) -> None:
    verdict = compare(signature, scorer, schema)
    if verdict.difference:
        raise ValueError(
            f"the supplied module and functions do not match the saved ones: {verdict.difference}. "
            "Check the functions, forward, layer settings, and any state outside the state_dict."
        )
    if verdict.error:
        warn(
            "The supplied module and functions may not be the saved ones: they raise an error on "
            f"samples that the saved ones scored ({verdict.error}). If they give other scores, the "
            "p-values are invalid: recalibrate."
        )
