"""Detectors that measure a distance from the normal rows, or from their embeddings."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Literal, TypeAlias

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checks import check_choice, check_integer
from .._base.numerics import CPU, to_device
from .._base.types import Device, Record
from .._data.batches import Batch, model_input
from .._data.masks import MASK, masked_arguments, sole_input
from .._data.samples import Rows
from .._data.schema import Untouched
from .._run.batching import RunOptions
from .._run.modules import autocast_as, module_device
from .._run.scoring import FunctionScorer, score_all
from ._detectors import TorchAdapter
from ._distances import Distance, Mahalanobis, NeighborRatio, Neighbors, column_scales, directions
from ._encoding import Encoding, ReadsCells, check_finite, has_flat_samples
from ._frozen import FeatureModule
from ._outputs import as_floats, embedding_in, own_output
from ._scorer import TrainingTask
from ._sharing import SharedModule, found_layer, recording
from ._torch_scorer import TorchScorer

Features: TypeAlias = nn.Module | tuple[nn.Module, str] | None


def _network_and_layer(features: Features) -> tuple[nn.Module | None, str | None]:
    if features is None or isinstance(features, nn.Module):
        return features, None
    is_pair = isinstance(features, tuple | list) and len(features) == 2
    if not (is_pair and isinstance(features[0], nn.Module) and isinstance(features[1], str)):
        raise TypeError(
            f'features must be a module, a pair (module, "layer.name") or None, got {features!r}'
        )
    network, layer = features
    try:
        network.get_submodule(layer)
    except AttributeError:
        names = [name for name, _ in network.named_modules() if name]
        raise ValueError(
            f"features names the layer {layer!r}, which the module lacks. Its last layers are "
            f"{names[-10:]}."
        ) from None
    return network, layer


class FeatureDetector(TorchAdapter, ReadsCells):
    """The base of the detectors below. The network is used as it is, and never trained."""

    features: Features
    max_samples: int | None = None

    distance_class: ClassVar[type[Distance]]
    load_keywords: ClassVar[dict[str, str]] = {"features": "module"}
    _higher_is_normal: ClassVar[bool | None] = False

    @abstractmethod
    def fit_distance(self, rows: Tensor, n_indicators: int = 0) -> Distance:
        """From finite rows, whose last columns may be indicators."""

    def fit_cells(self, rows: Tensor, labels: Sequence[int]) -> tuple[Encoding | None, Distance]:
        """From flat rows, which may have gaps, and labels at those positions."""
        encoding = Encoding.of(rows, labels)
        detector = self.encoded_by(encoding)
        if not encoding.n_indicators:  # a subclass's own fit_distance may take only the rows
            return encoding, detector.fit_distance(rows)
        return encoding, detector.fit_distance(encoding(rows), encoding.n_indicators)

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        return FeatureScorer(self, device)


@dataclass(eq=False)
class NeighborsDetector(FeatureDetector):
    """Scores a sample by its mean distance to the ``k`` nearest training samples.

    It runs in torch, on the device of ``features``, or else on that of the training samples. It
    keeps those samples or their embeddings, also in a saved file.

    Args:
        k: The number of neighbours. All training samples count if there are fewer.
        standardize: Divide each column by its standard deviation in the training samples.
        metric: ``"cosine"`` measures 1 minus the cosine of the angle between two samples. It never
            standardises. A sample of zeros is at right angles to all others.
        features: A trained network whose output is measured in place of the sample, or a pair
            ``(network, "layer.name")`` for the output of one layer. An output of shape
            ``(B, C, H, W)`` is averaged over its positions, and any other is flattened.
            Of a batch with an ``attention_mask``, the network gets the input, the mask, and any
            ``token_type_ids`` and ``position_ids`` by keyword. An output of shape ``(B, L, C)`` is
            then averaged over the tokens that the mask keeps.
        max_samples: Keep at most this many training samples, chosen at random. Scoring takes time
            in proportion to their number.
        device: Where to fit and score.

    Example:
        >>> normal = torch.tensor([[0.0, 0.0], [3.0, 0.0], [9.0, 9.0]])
        >>> NeighborsDetector(2, standardize=False).fit(normal).decision_function([[3.0, 4.0]])
        array([4.5])
    """

    k: int = 5
    _: KW_ONLY
    standardize: bool = True
    metric: Literal["euclidean", "cosine"] = "euclidean"
    features: Features = None
    max_samples: int | None = None
    device: Device = None

    distance_class: ClassVar[type[Distance]] = Neighbors

    def __post_init__(self) -> None:
        check_integer(self.k, "k")
        check_choice(self.metric, "metric", ("euclidean", "cosine"))
        if self.max_samples is not None:
            check_integer(self.max_samples, "max_samples")
        _network_and_layer(self.features)

    def fit_distance(self, rows: Tensor, n_indicators: int = 0) -> Distance:
        if self.metric == "cosine":
            unit = directions(rows)
            return Neighbors.of(unit, unit.new_ones(unit.shape[1]), self.k, is_cosine=True)
        if not self.standardize:
            return Neighbors.of(rows, rows.new_ones(rows.shape[1]), self.k)
        return Neighbors.of(rows, column_scales(rows, n_indicators)[1], self.k)


@dataclass(eq=False, kw_only=True)
class MahalanobisDetector(FeatureDetector):
    """Scores a sample by its Mahalanobis distance from the mean of the training samples.

    Columns are standardised, and their covariance is shrunk by the rule of Ledoit and Wolf. So
    constant columns, and more columns than samples, do no harm.

    Args:
        features: As for :class:`NeighborsDetector`.
        device: Where to fit and score; that of ``features`` or of the training samples by default.
    """

    features: Features = None
    device: Device = None

    distance_class: ClassVar[type[Distance]] = Mahalanobis

    def __post_init__(self) -> None:
        _network_and_layer(self.features)

    def fit_distance(self, rows: Tensor, n_indicators: int = 0) -> Distance:
        return Mahalanobis.of(rows, n_indicators)


@dataclass(eq=False)
class KnownNeighborsDetector(FeatureDetector):
    """Scores highest what is far from the training samples and near one of ``anomalies``."""

    anomalies: Tensor
    max_samples: int | None = None

    features = None
    distance_class: ClassVar[type[Distance]] = NeighborRatio

    def encoded_by(self, encoding: Encoding) -> Self:
        known = as_floats(to_device(self.anomalies, encoding.fills.device))
        return replace(self, anomalies=encoding(known))

    def fit_distance(self, rows: Tensor, n_indicators: int = 0) -> Distance:
        known = to_device(self.anomalies.reshape(len(self.anomalies), -1), rows.device)
        normal = NeighborsDetector().fit_distance(rows, n_indicators)
        return NeighborRatio(**normal.stored(), known=known.to(rows.dtype))


class FeatureScorer(TorchScorer):
    distance: Distance | None = None
    encoding: Encoding | None = None  # only of flat rows that pass through no network
    scores_own_rows = False
    _moved: tuple[Distance, Distance] | None = None  # the distance, and its copy on another device
    can_train = True

    def __init__(self, detector: FeatureDetector, device: torch.device | None) -> None:
        network, self.layer = _network_and_layer(detector.features)
        super().__init__(nn.Identity() if network is None else network, own_output, None, device)
        self.detector, self.has_network = detector, network is not None

    @property
    def model(self) -> nn.Module:
        return self.module if self.distance is None or self.has_network else self.distance

    @property
    def device(self) -> torch.device:
        own = None if self.distance is None else module_device(self.distance)
        return self.pinned_device or module_device(self.module) or own or CPU

    @property
    def row_length(self) -> float | None:  # type: ignore[override]
        return None if self.distance is None else self.distance.row_length()

    def modules(self) -> list[nn.Module]:
        return [self.module] if self.distance is None else [self.module, self.distance]

    def learned(self) -> Record:
        learned = super().learned() | {"stored": self.distance and self.distance.stored()}
        learned["encoding"] = self.encoding and self.encoding.stored()
        return {name: value for name, value in learned.items() if name != "module"}

    def with_learned(self, **learned: object) -> Self:
        if isinstance(stored := learned.pop("stored", None), dict):
            first = next(value for value in stored.values() if isinstance(value, Tensor))
            device = self.pinned_device or module_device(self.module) or first.device
            learned["distance"] = self.detector.distance_class.restored(stored, device)
            if isinstance(encoding := learned.get("encoding"), dict):
                learned["encoding"] = Encoding.restored(encoding, device)
        return super().with_learned(**learned)

    def untouched(self, *, trained: bool) -> tuple[Untouched, ...]:
        """Once it is trained, its schema has the kinds of its columns."""
        return () if self.has_network or trained else ("cells",)

    def for_own_rows(self) -> Self:
        return self.with_learned(scores_own_rows=True)

    @property
    def precedence(self) -> int:  # type: ignore[override]
        return 0 if self.has_network else self.detector.distance_class.precedence

    def as_trained(self) -> Self:
        if self.distance is None:
            raise ValueError(
                f"the {type(self.detector).__name__} is not fitted, and has no normal samples to "
                "measure from. Fit it first, or call fit in place of calibrate."
            )
        return super().as_trained()

    def embed(self, batch: Batch) -> Tensor:
        """Shape ``(B, d)``, in float32 or float64."""
        if not self.has_network:
            rows = sole_input(batch)
            is_placed = self.pinned_device is not None or self.distance is not None
            return as_floats(to_device(rows, self.device) if is_placed else rows)
        batch, shared = self.to_model(batch), self.shared
        named = masked_arguments(batch)
        inputs, mask = () if named else (model_input(batch),), named.get(MASK)
        if self.layer is None:
            return as_floats(embedding_in(self.runnable(*inputs, **named), mask))
        if shared is not None:
            return as_floats(SharedModule.embedding_of_layer(shared, self.layer, *inputs, **named))
        with recording(self.module, [self.layer], mask) as found:
            self.module(*inputs, **named)
        return as_floats(found_layer(found, self.layer))

    def _distance_on(self, device: torch.device) -> Distance:
        """A copy if the network has been moved, since a device without float64 rounds it."""
        assert self.distance is not None
        if module_device(self.distance) == device:
            return self.distance
        original, moved = self._moved or (None, self.distance)
        if original is not self.distance or module_device(moved) != device:
            moved = self.distance.restored(self.distance.stored(), device)
            self._moved = self.distance, moved
        return moved

    def run_model(self, batch: Batch) -> Tensor:
        rows = self.embed(batch)
        distance = self._distance_on(rows.device)
        with autocast_as(rows.device, None):
            rows = rows if self.encoding is None else self.encoding(rows)
            return distance.among_own_rows(rows) if self.scores_own_rows else distance(rows)

    def reasons(self, batch: Batch) -> Tensor | None:
        if not self.precedence:
            return None
        rows = self.embed(batch)
        with autocast_as(rows.device, None):
            rows = rows if self.encoding is None else self.encoding(rows)
            found = self._distance_on(rows.device).reasons(rows, self.encoding)
        return self.oriented(found).reshape(model_input(batch).shape)

    def as_module(self) -> nn.Module:
        network = self.module if self.has_network else None
        distance = self._distance_on(self.device)
        return FeatureModule(network, self.layer, self.encoding, distance, self.autocast)

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        ready, most = TorchScorer.as_trained(self), self.detector.max_samples
        embedder = FunctionScorer(ready.embed, ready.device, may_draw=self.has_network)
        for task in tasks:
            index = task.at_most(most)
            with ready.evaluating():
                embedded = score_all(embedder, rows.subset(index), options, seed=task.seed)
            with autocast_as(embedded.device, None):
                if self.has_network or not has_flat_samples(rows):
                    check_finite(embedded, allow_gaps=False)
                    encoding, distance = None, self.detector.fit_distance(embedded)
                else:
                    check_finite(embedded, allow_gaps=True)
                    encoding, distance = self.detector.fit_cells(embedded, rows.schema.labels)
            yield task, ready.with_learned(distance=distance, encoding=encoding)
