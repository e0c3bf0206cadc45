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
from .._kernels.ranks import count_below, exceeds
from .._run.batching import Batches, row_limit
from . import _shift_curve as shift_curve
from . import _shift_tail as shift_tail
from ._base import Weigh, WeightEstimator, Weighting, check_not_single
from ._subsample import Reservoir

# These thresholds are tuned, not derived: see the docstring of ``shift_curve``.
# ``base`` is fitted on the rows that score below this quantile of the calibration. A higher one
# shows it more of the shift, but also more anomalies.
_BULK_SHARE = 0.95
# A round number. With fewer rows, a classifier's fit or a warning about a share is mostly noise.
_MIN_ROWS = 10
# A shift is too large to repair if the share of the batch above the top calibration score passes
# all three limits. Lower limits give up on more shifts, and higher ones risk the FDR on them.
_MAX_OBSERVED_SHARE = 0.2  # as counted, which many anomalies alone could cause
_MAX_PREDICTED_SHARE = 0.04  # as the curve predicts it from the lower scores
_MAX_TOP_RATIO = 8  # both over 1 / (n + 1), so that a tiny calibration cannot be the cause
# Anomalies are assumed to be a minority, so a larger share in the top ranks gets a warning.
_MAX_SUSPECT_SHARE = 0.5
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
    """The weight of each gap between calibration scores, from the top, and the top gap's tail.

    ``foreseen`` holds the ratios that ``base`` predicts for the bins. They are lower bounds.
    """
    n_gaps = len(ordered) + 1
    m = len(scores)
    if m == 0:
        return torch.ones(n_gaps, dtype=torch.float64, device=CPU), shift_tail.Tail(ordered[-1])
    edges = shift_curve.bin_edges(len(ordered))
    counts = shift_curve.bin_counts(ordered, scores, edges)
    pareto = shift_tail.fit_pareto(ordered)
    pile_up = shift_tail.pile_up(pareto, scores)
    ratios, top_factor = shift_curve.robust_ratios(counts, edges, pile_up)
    raised_ratios = torch.cat([ratios[:1] * top_factor, ratios[1:]])
    min_top_weight = 1.0
    if foreseen is not None:
        ratios = ratios.maximum(foreseen)
        raised_ratios = raised_ratios.maximum(foreseen)
        min_top_weight = max(min_top_weight, float(foreseen[0]))
    gaps = shift_curve.gap_weights(raised_ratios, edges)

    top_weight = float(gaps[0])
    top_count = float(counts[0])
    predicted_share = top_weight / n_gaps
    observed_share = top_count / m
    share_beyond = min(predicted_share, observed_share)
    if (
        m > _MIN_ROWS
        and observed_share > _MAX_OBSERVED_SHARE
        and predicted_share > _MAX_PREDICTED_SHARE
        and share_beyond * n_gaps > _MAX_TOP_RATIO
    ):
        warn(
            f"{observed_share:.0%} of the test samples score above every calibration sample, and "
            "the lower scores have moved too. This shift is too large for weights to repair, so "
            "they are set to select nothing. Calibrate on recent normal data."
        )
        gaps[0] = max(top_weight, observed_share * n_gaps)
        return gaps, shift_tail.Tail(ordered[-1])
    _check_overlap(counts, edges)

    unraised_gaps = shift_curve.gap_weights(ratios, edges)
    tail = shift_tail.fit_tail(pareto, ordered[-1], unraised_gaps, share_beyond)
    # The test scores just beyond the calibration can lower the extrapolated weight.
    max_top_weight = shift_tail.most_normal_points(tail, scores, top_count) * n_gaps / m
    gaps[0] = min(top_weight, max(max_top_weight, min_top_weight))
    return gaps, tail


def _no_features(batch: Batch) -> Tensor:
    """Only the scores are needed, so nothing of a sample is kept."""
    if (length := batch_length(batch)) is None:
        raise TypeError(
            f"weights need batches whose parts have one row a sample, got a {type(batch).__name__} "
            "whose parts do not. Pass the scores to RobustWeightEstimator().estimate instead."
        )
    return torch.empty(length, 0, device=CPU)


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
    """Warn if most of the batch lies in the top ranks, where the curve is only extrapolated."""
    n_suspect = float(counts[shift_curve.suspect_bins(edges)].sum())
    m = float(counts.sum())
    n_gaps = int(edges[-1])
    if min(m, n_gaps) > _MIN_ROWS and n_suspect > _MAX_SUSPECT_SHARE * m:
        warn(
            f"{n_suspect / m:.0%} of the test samples score as high as the highest calibration "
            "samples. Either most are anomalies, or the shift is too large for weights to repair "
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
    """Each bin's density ratio as ``base`` predicts it from the features; None with too few rows.

    ``rows`` are the features of the test samples at ``positions``. Only low-scoring rows are used
    in the fit, so that ``base`` does not learn the anomalies.
    """
    n, m = len(ordered), len(scores)
    cutoff = ordered[int(_BULK_SHARE * (n - 1))].reshape(1)
    is_low = ~exceeds(scores, cutoff)
    n_low = int(count_below(ordered, cutoff, or_equal=True))
    low_rows = rows[is_low[positions.to(scores.device)].to(rows.device)]
    if min(n_low, len(low_rows)) < _MIN_ROWS:
        return None
    generator = seeded(derive_seed(seed, "subsample"))
    weigh = base.fit_rows(embedded[:n_low], low_rows, ordered.device, generator, seed, None)
    weights = to_float64(weigh(embedded)).to(CPU)
    # The test points expected in the gap below each calibration score, from the top.
    expected = (weights * (int(is_low.sum()) / weights[:n_low].sum())).flip(0)
    # The top gap has no calibration score above it, so it repeats its neighbour's count.
    # Counts are capped at m, because a classifier's odds can be huge far from its training rows.
    per_gap = torch.cat([expected[:1], expected]).clamp(max=m)
    cumulative = torch.cat([per_gap.new_zeros(1), per_gap]).cumsum(0)
    edges = shift_curve.bin_edges(n)
    counts = cumulative[edges].diff()
    ratios = shift_curve.smooth_ratios(counts, edges)
    return ratios * (counts.sum() / m)
