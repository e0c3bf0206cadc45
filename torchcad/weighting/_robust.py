"""Weights that the anomalies in a batch cannot inflate."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_calibration, check_scores
from .._base.containers import as_tensor, like
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device, to_float64, widest_float
from .._base.seeds import SeedSequence, derive_seed, seeded
from .._base.types import Numbers
from .._base.warnings import warn
from .._data.batches import Batch, BatchFunction, batch_length
from .._data.reading import read_samples
from .._data.samples import Samples
from .._data.schema import Schema, SchemaLearner
from .._kernels import shift_curve, shift_tail
from .._kernels.ranks import count_below, exceeds
from .._run.batching import Batches, row_limit
from ._base import Weigh, WeightEstimator, Weighting, check_not_single
from ._subsample import Reservoir

_BULK_SHARE = 0.95  # of the calibration scores: base is fitted on the rows that score no higher
_LEAST_ROWS = 10
# A shift is beyond repair when the curve puts this share of the batch above the top calibration
# score, and this larger share is there. The ratio keeps a tiny calibration from being the cause.
_HOPELESS_EXPECTED, _HOPELESS_SEEN, _HOPELESS_RATIO = 0.04, 0.2, 8
_SCORES_HINT = "scores=(calibration_scores, test_scores)"


class ScoreWeights(NamedTuple):
    calibration: Tensor  # in the order of the sorted scores
    of_scores: Weigh


@dataclass(eq=False)
class RobustWeightEstimator(Weighting):
    """Weights from the scores, fitted where anomalies are rare. The first choice under a shift.

    It fits how much more often normal test points reach each calibration rank, and extends that
    curve over the top ranks, where it discounts a surplus of test points as anomalies. The
    steeper the curve, the more cautiously it is extended. A test point's weight falls with its
    distance beyond the highest calibration score. If a shift takes a fifth of the batch beyond that
    score, it warns and gives weights that select nothing.

    The false discovery rate is controlled only approximately. A shift that shows in the highest
    scores alone looks like anomalies, and is reported as such.

    Args:
        base: An estimator that also looks for the shift in the features. It is fitted, unclipped,
            on the rows that score below the calibration's top 5%, and can only make the top ranks
            heavier. That costs power, and helps where a few features drive the highest scores.

    Example:
        >>> calibration = torch.linspace(0, 1, 1000)
        >>> before, after = RobustWeightEstimator().estimate(calibration, calibration.sqrt())
        >>> bool(before[0] < 1 < before[-1])
        True
    """

    base: WeightEstimator | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.base, WeightEstimator | None):
            raise TypeError(
                "base must be None or a weight estimator that is fitted to features, such as "
                f"logistic_weight_estimator(), got {self.base!r}"
            )

    def embedding(self) -> AbstractContextManager[BatchFunction]:
        return nullcontext(_no_features) if self.base is None else self.base.embedding()

    def weigher(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        raise TypeError(
            "a frozen RobustWeightEstimator needs a detector to score its reference batch: pass it "
            "to ConformalDetector as weight_estimator"
        )

    def estimate(
        self,
        calibration: object,
        test: object,
        *,
        seed: int | None = None,
        scores: tuple[Numbers, Numbers] | None = None,
    ) -> tuple[object, object]:
        """The weights of the ``calibration`` samples and of the ``test`` samples.

        Args:
            calibration: The calibration scores, shape ``(n,)``, or the samples if ``scores`` is
                given.
            test: Likewise for the test batch.
            seed: For ``base``.
            scores: The anomaly scores of both samples, in that order. ``base`` needs them.
        """
        if scores is None and self.base is not None:
            raise ValueError(f"with base, estimate needs {_SCORES_HINT}, got scores=None")
        if scores is not None and (not isinstance(scores, tuple | list) or len(scores) != 2):
            raise TypeError(f"expected {_SCORES_HINT}, got {type(scores).__name__}")
        given = (calibration, test) if scores is None else scores
        own = check_calibration(_flat_scores(given[0], "calibration"))
        values, seeds = _flat_scores(given[1], "test"), SeedSequence(seed)
        ordered, order = own.sort(stable=True)
        with BorrowedGenerators(seeds.optional_seed("loading"), values.device):
            first = read_samples(calibration, Schema(), in_order=True)
            learner = SchemaLearner(first.schema, first.has_fixed_shape)
            embedded = self.embed(first, values.device, [learner])
            _check_paired(len(embedded), own, "calibration")
            second = read_samples(test, learner.schema(), in_order=True)
            with observing_features(self, own_seed := seeds.seed("weights")) as kept:
                for batch in Batches(second, row_limit(values.device)) if kept else ():
                    kept[0].observe(batch)
            _check_paired(len(second.indexed()), values, "test")
            embedded = embedded[order.to(embedded.device)]
            fitted = self.fit_to_scores(ordered, embedded, values, own_seed, kept)
        weights = fitted.calibration[order.argsort()], fitted.of_scores(values)
        if scores is None:
            return like(weights[0], calibration), like(weights[1], test)
        return first.present(weights[0]), second.present(weights[1])

    def fit_to_scores(
        self,
        ordered: Tensor,
        embedded: Tensor,
        score: Tensor,
        seed: int,
        kept: Sequence[Reservoir] = (),
    ) -> ScoreWeights:
        """The weights for a batch with this ``score`` a row. ``embedded`` follows ``ordered``."""
        check_not_single(len(score))
        features = kept[0].result() if kept else None
        foreseen = None
        if self.base is not None and features is not None:
            foreseen = _foreseen_ratios(self.base, ordered, embedded, score, *features, seed)
        gaps, tail = _fit_gaps(ordered, score, foreseen)
        # A calibration score carries the weight of the gap below it.
        own = to_device(gaps[1:].flip(0), ordered.device).to(widest_float(ordered.device))
        return ScoreWeights(own, partial(shift_tail.own_weights, tail, float(gaps[0])))


@contextmanager
def observing_features(estimator: RobustWeightEstimator, seed: int) -> Iterator[list[Reservoir]]:
    """The observer that keeps what ``base`` needs of a batch; none without a ``base``."""
    if estimator.base is None:
        yield []
        return
    generator = seeded(derive_seed(seed, "reservoir"))
    with estimator.base.embedding() as embed:
        yield [Reservoir(embed, estimator.base.max_samples, generator)]


def _fit_gaps(
    ordered: Tensor, scores: Tensor, foreseen: Tensor | None
) -> tuple[Tensor, shift_tail.Tail]:
    """The weight of each gap between calibration scores, from the top, and the top one's shape."""
    n_gaps, m, edges = len(ordered) + 1, len(scores), shift_curve.bin_edges(len(ordered))
    if not m:
        return torch.ones(n_gaps, dtype=torch.float64), shift_tail.Tail(ordered[-1])
    counts = shift_curve.bin_counts(ordered, scores, edges)
    law = shift_tail.fit_pareto(ordered)
    ratios, factor = shift_curve.robust_ratios(counts, edges, shift_tail.pile_up(law, scores))
    raised, least = torch.cat([ratios[:1] * factor, ratios[1:]]), 1.0
    if foreseen is not None:
        ratios, raised = ratios.maximum(foreseen), raised.maximum(foreseen)
        least = max(least, float(foreseen[0]))
    gaps, count = shift_curve.gap_weights(raised, edges), float(counts[0])
    whole = float(gaps[0])
    expected, seen = whole / n_gaps, count / m
    is_hopeless = expected > _HOPELESS_EXPECTED and seen > _HOPELESS_SEEN
    if is_hopeless and min(expected, seen) * n_gaps > _HOPELESS_RATIO and m > _LEAST_ROWS:
        warn(
            f"{seen:.0%} of the test samples score above every calibration sample, and the lower "
            "scores have moved too. This shift is too large for weights to repair, so they are set "
            "to select nothing. Calibrate on recent normal data."
        )
        gaps[0] = max(whole, seen * n_gaps)
        return gaps, shift_tail.Tail(ordered[-1])
    _check_overlap(counts, edges)
    fitted = shift_curve.gap_weights(ratios, edges)
    tail = shift_tail.fit_tail(law, ordered[-1], fitted, min(expected, seen))
    most = shift_tail.most_normal_points(tail, scores, count) * n_gaps / m
    gaps[0] = min(whole, max(most, least))
    return gaps, tail


def _no_features(batch: Batch) -> Tensor:
    """Only the scores are needed, so nothing of a sample is kept."""
    if (length := batch_length(batch)) is None:
        raise TypeError(
            f"weights need batches whose parts have one row a sample, got a {type(batch).__name__} "
            "whose parts do not. Pass the scores to RobustWeightEstimator().estimate instead."
        )
    return torch.empty(length, 0)


def _flat_scores(values: object, name: str) -> Tensor:
    scores = as_tensor(values, f"the {name} scores")
    if scores.dim() != 1:
        raise ValueError(
            f"RobustWeightEstimator needs one anomaly score for each {name} sample, got shape "
            f"{tuple(scores.shape)}. Pass the scores in place of the samples, or {_SCORES_HINT}."
        )
    return check_scores(scores, name)


def _check_paired(n_samples: int, scores: Tensor, name: str) -> None:
    if n_samples != len(scores):
        raise ValueError(f"expected scores for {n_samples:,} {name} samples, got {len(scores):,}")


def _check_overlap(counts: Tensor, edges: Tensor) -> None:
    extreme, m = float(counts[shift_curve.suspect_bins(edges)].sum()), float(counts.sum())
    if min(m, int(edges[-1])) > _LEAST_ROWS and extreme > m / 2:
        warn(
            f"{extreme / m:.0%} of the test samples score as high as the calibration's very "
            "highest. Either most are anomalies, or the shift is too large for weights to repair "
            "and the false discovery rate may exceed alpha. Calibrate on data like the test data."
        )


def _foreseen_ratios(
    base: WeightEstimator,
    ordered: Tensor,
    embedded: Tensor,
    scores: Tensor,
    rows: Tensor,
    positions: Tensor,
    seed: int,
) -> Tensor | None:
    """The ratios of the test points that ``base`` expects in each bin, if it has rows to fit."""
    n, m = len(ordered), len(scores)
    cut = ordered[int(_BULK_SHARE * (n - 1))].reshape(1)
    is_low = ~exceeds(scores, cut)
    n_low = int(count_below(ordered, cut, or_equal=True))
    rows = rows[is_low[positions.to(scores.device)].to(rows.device)]
    if min(n_low, len(rows)) < _LEAST_ROWS:
        return None
    generator = seeded(derive_seed(seed, "subsample"))
    weigh = base.fit_rows(embedded[:n_low], rows, ordered.device, generator, seed, None)
    weights = to_float64(weigh(embedded)).to(CPU)
    expected = (weights * (int(is_low.sum()) / weights[:n_low].sum())).flip(0)
    edges = shift_curve.bin_edges(n)
    # Capped before summing: far from its rows, a classifier's odds can be astronomical.
    running = torch.cat([expected.new_zeros(1), expected[:1], expected]).clamp(max=m).cumsum(0)
    counts = running[edges].diff()
    ratios = shift_curve.smooth_ratios(counts, edges)
    return ratios * (counts.sum() / m)
