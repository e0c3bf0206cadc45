"""Distances from a sample of normal rows, as modules from ``(B, d)`` to ``(B,)``."""

from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._base.host import array_view, is_host
from .._base.numerics import has_float64, is_traced, to_device, to_float64, widest_float
from .._base.types import Record
from .._kernels import neighbors
from .._kernels.moments import safe_scale
from .._kernels.ties import distinct_median
from ._encoding import Encoding

_MEASURED_ELEMENTS = 2**23  # of the differences to the neighbours, at one time
_SPARE_NEIGHBORS = 3  # measured exactly too, since rounding may swap close ones in the search
_TRIAL_ROWS = 256
_TRIAL_TOLERANCE = 0.01  # of the worst distance under bfloat16; TF32 errs an eighth as much
_MOST_RADII = 1000  # so that the allowance for rounding stays below 1% of the radius

Own = TypeVar("Own", bound="Distance")


class Distance(nn.Module):
    """Its constructor takes the tensors and numbers of :meth:`stored`, which need no pickle."""

    precedence = 0  # of its reasons, for a row that is as unusual under another. 0: it has none.

    def stored(self) -> Record:
        raise NotImplementedError

    def reasons(self, rows: Tensor, encoding: Encoding | None) -> Tensor:
        """What each column adds to the score: each of ``encoding``'s input, if the rows had one."""
        raise NotImplementedError

    def among_own_rows(self, rows: Tensor) -> Tensor:
        """Scores of rows that it may have been fitted on, which are like those of new rows."""
        scores: Tensor = self(rows)
        return scores

    def row_length(self) -> float | None:
        """How far a typical row is from zero. Rounding grows with that, not with the distance."""
        length, radius = self.length_and_radius()
        return min(length, _MOST_RADII * radius)

    def length_and_radius(self) -> tuple[float, float]:
        """A typical row's distance from zero, and a size in which the rows differ.

        One huge value must enlarge neither, and one wide column not the second.
        """
        raise NotImplementedError

    @classmethod
    def restored(cls: type[Own], stored: Record, device: torch.device) -> Own:
        placed = {
            name: to_device(value, device) if isinstance(value, Tensor) else value
            for name, value in stored.items()
        }
        return cls(**placed)


def column_scales(rows: Tensor, n_indicators: int = 0) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation; 1 for that of a constant column.

    The last columns may be indicators. They keep their scale, or a rare one would swamp all else.
    """
    variance, mean = torch.var_mean(rows.to(widest_float(rows.device)), 0, correction=0)
    scale = safe_scale(mean, variance)
    scale[len(scale) - n_indicators :] = 1
    return mean, scale


def by_source(parts: Tensor, encoding: Encoding | None) -> Tensor:
    """Add up the ``parts`` of the encoded columns that come from one column of the caller's."""
    if encoding is None or not encoding.n_indicators:
        return parts
    return parts.new_zeros(len(parts), len(encoding.fills)).index_add(1, encoding.sources, parts)


def _bounded(values: Tensor, dtype: torch.dtype, power: float) -> Tensor:
    """In ``dtype``, and at most that ``power`` of its largest number."""
    largest = torch.finfo(dtype).max ** power
    return values.clamp(-largest, largest).to(dtype)


def directions(rows: Tensor) -> Tensor:
    """The rows at length 1. One more column marks a row of zeros, at right angles to all others."""
    rows = _bounded(rows, rows.dtype, 1)
    largest = rows.abs().amax(1, keepdim=True)
    scaled = torch.cat([rows / largest.masked_fill(largest == 0, 1), (largest == 0).to(rows)], 1)
    unit: Tensor = scaled / torch.linalg.vector_norm(scaled, dim=1, keepdim=True)
    return unit


class Neighbors(Distance):
    """The mean distance to the ``k`` nearest of the ``reference`` rows, in units of ``scale``.

    A matrix product or a tree finds them. A product loses digits where distances are small beside
    the rows' lengths, so the distances themselves come from differences.

    With ``is_cosine`` the reference holds :func:`directions`, and a distance is 1 - cosine.
    """

    precedence = 1
    is_cosine = False  # older pickles lack it

    reference: Tensor
    scale: Tensor
    centre: Tensor
    points: Tensor  # the reference, centred and scaled, in the dtype of the search
    squared_norms: Tensor

    def __init__(
        self,
        reference: Tensor,
        scale: Tensor,
        k: int,
        is_precise: bool = False,
        is_cosine: bool = False,
    ) -> None:
        super().__init__()
        self.k, self.is_precise, self.is_cosine = min(k, len(reference)), is_precise, is_cosine
        self.n_measured = min(self.k + _SPARE_NEIGHBORS, len(reference))
        self.is_striped = neighbors.has_stripes(len(reference), self.n_measured)
        scale = scale.to(reference.dtype)
        # The median, since a few far rows must not draw the centre away from all the others.
        some = reference[:: max(len(reference) // 1000, 1)]
        self.register_buffer("reference", reference)
        self.register_buffer("scale", scale)
        self.register_buffer("centre", some.sort(0).values[len(some) // 2])
        dtype = widest_float(reference.device) if is_precise else torch.float32
        points = self._as_points(reference, dtype)
        padding = -len(points) % neighbors.STRIPES if self.is_striped else 0
        norms = nn.functional.pad(points.square().sum(1), (0, padding), value=torch.inf)
        self.register_buffer("points", nn.functional.pad(points, (0, 0, 0, padding)))
        self.register_buffer("squared_norms", norms)

    @classmethod
    def of(cls, reference: Tensor, scale: Tensor, k: int, is_cosine: bool = False) -> "Neighbors":
        """It searches in float64 if a trial shows that a float32 product finds other rows."""
        # One more neighbour, since each row of the trial finds itself.
        is_precise = has_float64(reference.device) and not cls(reference, scale, k + 1).is_robust()
        return cls(reference, scale, k, is_precise, is_cosine)

    def is_robust(self) -> bool:
        """Whether the product finds the same distances with its factors rounded to bfloat16.

        Serving may round them without notice: under TF32, or ``set_float32_matmul_precision``.
        """
        n = len(self.reference)
        # Rounding grows with the distance from the centre, so the farthest rows take part too.
        farthest = self.squared_norms[:n].topk(min(_TRIAL_ROWS // 4, n)).indices
        trial = torch.cat([self.reference[:: max(n // _TRIAL_ROWS, 1)], self.reference[farthest]])
        queries, points = (
            x.bfloat16().float() for x in (self._as_points(trial, torch.float32), self.points)
        )
        found = self._distances(trial, self._by_product(queries, points))
        precise = Neighbors(self.reference, self.scale, self.k, is_precise=True)
        queries = precise._as_points(trial, torch.float64)
        right = precise._distances(trial, precise._by_product(queries, precise.points))
        return torch.allclose(found.mean(1), right.mean(1), rtol=_TRIAL_TOLERANCE, atol=0)

    def stored(self) -> Record:
        stored = {name: getattr(self, name) for name in ("reference", "scale", "k", "is_precise")}
        return stored | {"is_cosine": True} if self.is_cosine else stored

    def __getstate__(self) -> Record:
        state: Record = super().__getstate__()  # type: ignore[no-untyped-call]
        return {name: value for name, value in state.items() if name != "_tree"}

    def _load_from_state_dict(self, *arguments: Any) -> None:
        vars(self).pop("_tree", None)  # it is of the rows that are replaced
        super()._load_from_state_dict(*arguments)

    def length_and_radius(self) -> tuple[float, float]:
        some = to_float64(self.reference[:: max(len(self.reference) // _TRIAL_ROWS, 1)])
        some = some / to_float64(self.scale)
        low, high = some.aminmax(dim=0)
        narrowest_range = safe_scale(high, (high - low).square()).min()
        return float(distinct_median(some.norm(dim=1))), float(narrowest_range)

    def forward(self, rows: Tensor) -> Tensor:
        return self._to_neighbors(rows).mean(1)

    def reasons(self, rows: Tensor, encoding: Encoding | None) -> Tensor:
        """Each column's part of the mean squared distance to the neighbours, or of 1 - cosine."""
        parts = []
        for block, found in self._searched(rows):
            differences = self._differences(block, found)
            nearest = torch.linalg.vector_norm(differences, dim=2).topk(self.k, largest=False)
            parts.append(differences.take_along_dim(nearest.indices[..., None], 1).square().mean(1))
        joined = torch.cat(parts)
        return by_source(joined[:, :-1] / 2 if self.is_cosine else joined, encoding)

    def among_own_rows(self, rows: Tensor) -> Tensor:
        """A row is not its own neighbour, so one distance of zero is left out."""
        wider = Neighbors(**self.stored() | {"k": self.k + 1})
        found = wider._to_neighbors(rows)
        if wider.k == 1:  # there is no other row
            return found[:, 0]
        return found[:, 1:].mean(1).where(found[:, 0] == 0, found[:, : self.k].mean(1))

    def _to_neighbors(self, rows: Tensor) -> Tensor:
        """Shape ``(B, k)``, ascending."""
        distances = torch.cat([self._distances(*pair) for pair in self._searched(rows)])
        return distances.square() / 2 if self.is_cosine else distances

    def _distances(self, rows: Tensor, found: Tensor) -> Tensor:
        lengths: Tensor = torch.linalg.vector_norm(self._differences(rows, found), dim=2)
        return lengths.topk(self.k, largest=False).values

    def _differences(self, rows: Tensor, found: Tensor) -> Tensor:
        return (self.reference[found] - rows.unsqueeze(1)) / self.scale

    def _searched(self, rows: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Blocks of the rows, each with the positions of its neighbours and perhaps a few more."""
        rows = directions(rows) if self.is_cosine else rows
        if is_host(rows) and self._tree is not None:
            queries = array_view(self._as_points(rows.detach(), torch.float64))
            found = neighbors.search_by_tree(queries, self._tree, self.k)
            found = found.clamp(max=len(self.reference) - 1)  # beyond it, if distances overflow
        else:
            found = self._by_product(self._as_points(rows, self.points.dtype), self.points)
        if is_traced():
            return [(rows, found)]
        size = max(_MEASURED_ELEMENTS // (self.n_measured * rows.shape[1]), 1)
        return list(zip(rows.split(size), found.split(size), strict=True))

    def _as_points(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        wide = rows.to(torch.promote_types(dtype, rows.dtype))
        return ((wide - self.centre) / self.scale).to(dtype)

    def _by_product(self, queries: Tensor, points: Tensor) -> Tensor:
        found = neighbors.search_by_product(
            queries, points, self.squared_norms, self.n_measured, self.is_striped
        )
        return found.clamp(max=len(self.reference) - 1)  # NaN may have picked the padding

    @cached_property
    def _tree(self) -> Any:
        if not (neighbors.may_suit_a_tree(self.reference) and is_host(self.reference)):
            return None
        points = self._as_points(self.reference, torch.float64)
        return neighbors.tree_if_faster(points.numpy(), self.k)


class NeighborRatio(Distance):
    """The distance to normal neighbours, over that plus the distance to a known anomaly."""

    def __init__(
        self, reference: Tensor, scale: Tensor, k: int, is_precise: bool, known: Tensor
    ) -> None:
        super().__init__()
        self.normal = Neighbors(reference, scale, k, is_precise)
        self.known = Neighbors(known, scale, 1, is_precise)

    def stored(self) -> Record:
        return self.normal.stored() | {"known": self.known.reference}

    def length_and_radius(self) -> tuple[float, float]:
        length, radius = self.normal.length_and_radius()
        return length / (radius or 1), 1.0

    def forward(self, rows: Tensor) -> Tensor:
        normal, known = self.normal(rows), self.known(rows)
        share: Tensor = (normal / (normal + known)).where(normal != known, 0.5)
        return share.masked_fill(normal.isinf(), 1)


class Mahalanobis(Distance):
    """The distance under a covariance with ``variances`` along ``axes``, and ``rest`` elsewhere."""

    precedence = 2

    mean: Tensor
    scale: Tensor
    axes: Tensor
    variances: Tensor

    def __init__(
        self, mean: Tensor, scale: Tensor, axes: Tensor, variances: Tensor, rest: float
    ) -> None:
        super().__init__()
        self.rest = rest
        self.register_buffer("mean", mean)
        self.register_buffer("scale", scale)
        self.register_buffer("axes", axes)
        self.register_buffer("variances", variances)

    @classmethod
    def of(cls, rows: Tensor, n_indicators: int = 0) -> "Mahalanobis":
        """From the standardised rows, with the shrinkage of Ledoit and Wolf (2004)."""
        (n, d), wide = rows.shape, to_float64(rows)
        mean, scale = column_scales(wide, n_indicators)
        centred = (wide - mean) / scale
        if d <= n:
            variances, axes = torch.linalg.eigh(centred.T @ centred / n)
        else:  # only n axes have any variance
            _, singular, transposed = torch.linalg.svd(centred, full_matrices=False)
            variances, axes = singular.square() / n, transposed.T
        variances = variances.clamp(min=0)
        target, squares = float(variances.sum()) / d, float(variances.square().sum())
        distance = squares / d - target**2  # of the sample covariance from a sphere
        error = (float(centred.square().sum(1).square().mean()) - squares) / (n * d)
        shrinkage = min(error / distance, 1.0) if distance > 0 else 1.0
        # Constant columns would otherwise have no variance at all.
        rest = max(shrinkage * target, 1e-12 * target) or 1.0
        stored = {"mean": mean, "scale": scale, "axes": axes.to(rows.dtype), "rest": rest}
        stored["variances"] = ((1 - shrinkage) * variances + rest).to(rows.dtype)
        return cls.restored(stored, rows.device)

    def stored(self) -> Record:
        return dict(self.named_buffers()) | {"rest": self.rest}

    def length_and_radius(self) -> tuple[float, float]:
        radius = len(self.mean) ** 0.5
        return float((self.mean / self.scale).norm()) + radius, radius

    def forward(self, rows: Tensor) -> Tensor:
        # Sums must not overflow, since infinities of both signs give NaN. Squares may.
        centred = _bounded((rows - self.mean) / self.scale, self.axes.dtype, 0.75)
        along = centred @ self.axes
        squares = (along.square() / self.variances).sum(1)
        if self.axes.shape[1] < self.axes.shape[0]:
            squares = squares + (centred - along @ self.axes.T).square().sum(1) / self.rest
        return squares.sqrt()

    def reasons(self, rows: Tensor, encoding: Encoding | None) -> Tensor:
        """The fall of the squared distance when a column takes its mean given all the others."""
        dtype = self.mean.dtype
        # Here squares must not overflow either, or all columns would tie.
        axes, centred = self.axes.to(dtype), _bounded((rows - self.mean) / self.scale, dtype, 0.25)
        # The inverse covariance is axes @ diag(excess) @ axes.T + floor * I.
        floor = 1 / self.rest if axes.shape[1] < axes.shape[0] else 0
        excess = 1 / self.variances.to(dtype) - floor
        slopes = (centred @ axes * excess) @ axes.T + floor * centred
        parts = slopes.square() / (axes.square() @ excess + floor)
        if encoding is not None and encoding.n_indicators:
            # The indicators of one column take their means together.
            for source in [*encoding.gaps.tolist(), *encoding.labels.tolist()]:
                own = (encoding.sources == source).nonzero().flatten()
                block = (axes[own] * excess) @ axes[own].T
                block.diagonal().add_(floor)
                parts[:, own] = slopes[:, own] * torch.linalg.solve(block, slopes[:, own].T).T
        return by_source(parts, encoding).to(torch.promote_types(rows.dtype, self.axes.dtype))
