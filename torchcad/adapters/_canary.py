"""Whether the code at hand is the code that was calibrated.

A signature holds the scores of made-up samples, and a description of the code and its settings.
The scores decide where there are any; the description serves a score that needs real data.
"""

import math
import platform
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, BatchFunction, find_input, map_columns
from .._data.schema import Schema
from .._run.modules import module_dtype, reads_tokens
from .._run.randomness import Source, apart_from_other_threads, seeded_globals
from ._description import describe
from ._hooked import TRANSFER_HOOKS, HookedScorer
from ._scorer import ModelScorer

REAL = "real"  # the name of a batch of real samples, which is kept in memory only
_ROWS, _VARYING_SIZE, _MAX_VALUES = 4, 32, 1024
_LOOSE = 0.05  # wide enough for another device's kernels in half precision
_TIGHT = 1e-4  # for the same kernels in full precision
_NUDGE = 2.0**-20  # a few roundings of float32


@dataclass(frozen=True)
class Subject:
    """A function of batches, and the objects that its code comes from."""

    scoring: Callable[[], AbstractContextManager[BatchFunction]]
    device: torch.device
    schema: Schema
    roots: Mapping[str, object]
    methods: tuple[str, ...] = ()
    is_half_precision: bool = False
    real: Batch = field(default=None, repr=False)
    sources: tuple[Source, ...] | None = None  # the global generators that it draws from, if known

    @property
    def arithmetic(self) -> list[str]:
        """Equal where the same kernels and random draws are to be expected."""
        processor = [platform.machine(), torch.backends.cpu.get_cpu_capability()]
        return [self.device.type, str(torch.__version__), *processor]


def subject_of(scorer: ModelScorer, schema: Schema, real: Batch = None) -> Subject:
    roots = {"module": scorer.model, "score": getattr(scorer, "rule", None)}
    roots["error"] = getattr(getattr(scorer, "recipe", None), "error", None)
    methods: tuple[str, ...] = ()
    is_half = getattr(scorer, "autocast", None) is not None
    is_half |= (module_dtype(scorer.model) or torch.float32).itemsize < 4
    if isinstance(scorer, HookedScorer):
        roots["datamodule"] = scorer.setup.datamodule
        methods = TRANSFER_HOOKS + ("anomaly_score",) * scorer.setup.uses_anomaly_score
        is_half |= not scorer.setup.precision.startswith(("32", "64"))
    return Subject(
        scorer.scoring, scorer.device, schema, roots, methods, is_half, real, scorer.sources
    )


def _sample_shape(subject: Subject) -> list[int] | None:
    if subject.schema.shape is not None:
        return [_VARYING_SIZE if size is None else size or 1 for size in subject.schema.shape]
    return None if (found := find_input(subject.real)) is None else list(found.shape[1:])


def _batches(subject: Subject, shape: list[int] | None) -> dict[str, Batch]:
    real = {} if subject.real is None else {REAL: subject.real}
    if shape is None:
        return real
    steps = torch.arange(_ROWS * math.prod(shape), dtype=torch.float64)
    unit = ((steps**2 * 0.618) % 1).float().view(_ROWS, *shape)
    samples = {"unit": unit}
    if any(isinstance(x, nn.Module) and reads_tokens(x) for x in subject.roots.values()):
        samples["tokens"] = (unit > 0.5).long()
    # On an accelerator, a value outside a kernel's range can end the process.
    if subject.device.type == "cpu":
        samples |= {"signed": 8 * unit - 4, "wide": 2000 * unit - 1000}
        # Where the real samples lie, if that is elsewhere: a model may be flat far from them.
        scale = max(subject.schema.scales or [0])
        if 0 < scale < math.inf and not 0.5 <= scale <= 8:
            samples["scaled"] = scale * (1 - unit.square() / 2)
    conform = replace(subject.schema, shape=None, is_frozen=True).conform  # only to pack them
    return real | {name: conform(x, has_fixed_shape=False) for name, x in samples.items()}


def _seeded(subject: Subject, seed: int) -> AbstractContextManager[None]:
    if subject.sources is None:
        return seeded_globals(seed, subject.device)
    return apart_from_other_threads(seed if subject.sources else None, subject.sources)


def _run(subject: Subject, batch: Batch, seed: int = 0, nudge: int = 0) -> Tensor | None:
    def nudged(column: object) -> object:
        if not isinstance(column, Tensor):
            return column
        return column * (1 + nudge * _NUDGE) if column.is_floating_point() else column.clone()

    try:
        with _seeded(subject, seed), subject.scoring() as score:
            scores = score(map_columns(nudged, batch)).detach().cpu().double()
    except Exception:  # it need not work on arbitrary numbers
        return None
    return scores.flatten()[:_MAX_VALUES].clone()


def _measure(subject: Subject, batch: Batch) -> Record | None:
    """The scores, and how far they move with rounding or with noise that no seed reaches."""
    scores = _run(subject, batch)
    if scores is None or not (is_finite := scores.isfinite()).any():
        return None
    spread = 0.0
    for nudge in (1, -1, 2, -2, 3, -3):
        again = _run(subject, batch, nudge=nudge)
        if again is None or again.shape != scores.shape or not again[is_finite].isfinite().all():
            return None
        spread = max(spread, float((again - scores)[is_finite].abs().max()))
        if nudge == -1 and spread <= _TIGHT * scores[is_finite].abs().max():
            break
    reseeded = _run(subject, batch, seed=1)
    draws = reseeded is None or not torch.equal(reseeded.nan_to_num(), scores.nan_to_num())
    return {"scores": scores, "spread": spread, "draws": draws}


def signature_of(subject: Subject) -> Record:
    shape, description = _sample_shape(subject), describe(subject.roots, subject.methods)
    measured = {name: _measure(subject, x) for name, x in _batches(subject, shape).items()}
    return {
        "shape": shape,
        "probes": {name: probe for name, probe in measured.items() if probe is not None},
        "arithmetic": subject.arithmetic,
        "sources": subject.sources,
        "settings": description.settings,
        "code": description.code,
        "python": sys.implementation.cache_tag,
    }


def without_real_samples(signature: Record) -> Record:
    return signature | {"probes": {k: x for k, x in signature["probes"].items() if k != REAL}}


class Comparison(NamedTuple):
    """A signature against the code at hand."""

    is_scored: bool  # whether any samples could be compared
    other_scores: str | None = None
    other_settings: tuple[str, ...] = ()
    has_other_code: bool = False
    fails: bool = False  # on all the samples that the saved code scored

    @property
    def is_same(self) -> bool:
        return not (self.other_scores or self.other_settings or self.has_other_code or self.fails)

    @property
    def refusal(self) -> str | None:
        """Why the calibration does not hold for this code."""
        if self.other_scores:
            return f"they give other scores for the same samples ({self.other_scores})"
        if self.other_settings and not self.is_scored:
            return f"they have other values of {', '.join(self.other_settings[:4])}"
        return None

    @property
    def doubt(self) -> str | None:
        """Why it may not hold."""
        if self.fails:
            return "they raise an error on samples that the saved ones scored"
        if self.has_other_code and not self.is_scored:
            return "their code has changed, and cannot be tried on made-up samples"
        if own := [x for x in self.other_settings if not x.startswith("module.")]:
            return f"they have other values of {', '.join(own[:4])}, though made-up samples agree"
        return None


def compare_scores(signature: Record, subject: Subject, limit: int | None = None) -> Comparison:
    """On at most ``limit`` of the signature's batches."""
    subject = replace(subject, sources=signature.get("sources"))  # to draw as it did then
    is_same_arithmetic = signature["arithmetic"] == subject.arithmetic
    is_tight = is_same_arithmetic and subject.device.type == "cpu" and not subject.is_half_precision
    batches, is_scored = _batches(subject, signature["shape"]), False
    has_failed = False
    for name in [name for name in signature["probes"] if name in batches][:limit]:
        probe = signature["probes"][name]
        if (probe["draws"] and not is_same_arithmetic) or (
            name in ("wide", "scaled") and not is_tight
        ):
            continue
        if (found := _run(subject, batches[name])) is None:
            has_failed = True
            continue
        saved = probe["scores"].cpu()
        is_scored |= len(saved.unique()) > 1  # a constant can refute code, but not vouch for it
        size = float(saved[saved.isfinite()].abs().max())
        tolerance = 10 * probe["spread"] + (_TIGHT * size if is_tight else _LOOSE * size + 1e-6)
        if found.shape != saved.shape or not (
            ((found - saved).abs() <= tolerance)[saved.isfinite()].all()
        ):
            return Comparison(True, f"{_shown(found)}, not {_shown(saved)}")
    return Comparison(is_scored, fails=has_failed and not is_scored)


def compare(signature: Record, subject: Subject) -> Comparison:
    by_scores, description = (
        compare_scores(signature, subject),
        describe(subject.roots, subject.methods),
    )
    saved, own = signature["settings"], description.settings
    is_comparable = signature["python"] == sys.implementation.cache_tag
    return by_scores._replace(
        other_settings=tuple(x for x in own if saved.get(x, own[x]) != own[x]),
        has_other_code=is_comparable and signature["code"] != description.code,
    )


def _shown(scores: Tensor) -> str:
    return f"[{', '.join(f'{score:.6g}' for score in scores[:_ROWS].tolist())}]"


def check_signature(signature: Record, subject: Subject) -> None:
    _report(compare(signature, subject))


def _report(comparison: Comparison) -> None:
    if comparison.refusal:
        raise ValueError(
            f"the supplied module and functions do not match the saved ones: {comparison.refusal}. "
            "Check the functions, forward, layer settings, and any state outside the state_dict."
        )
    if comparison.doubt:
        warn(
            f"The supplied module and functions may not be the saved ones: {comparison.doubt}. "
            "If they give other scores, the p-values are invalid: recalibrate."
        )


def check_canary(saved: Tensor | None, scorer: ModelScorer, schema: Schema) -> None:
    """Files of release 0.1 hold the scores of one batch in place of a signature."""
    if saved is not None:
        probe = {"scores": saved, "spread": 0.0, "draws": False}
        signature = {"probes": {"unit": probe}, "arithmetic": None, "shape": schema.shape}
        _report(compare_scores(signature, subject_of(scorer, schema)))
