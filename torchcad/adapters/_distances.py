"""Distances from a sample of normal rows, as modules from ``(B, d)`` to ``(B,)``."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._base.numerics import has_float64, is_traced, to_device, to_float64, widest_float
from .._base.types import Record
from .._kernels.moments import safe_scale
from .._kernels.ties import distinct_median
from ._encoding import Encoding

_BLOCK_ELEMENTS = 2**23  # of the matrix of distances: 32 MB, and wide enough for a fast product
_SPARE_NEIGHBORS = 3  # measured exactly too, since rounding may swap close ones in the search
_STRIPES = 64  # topk is slow on long rows, so each row is first reduced to the minima of so many
_TRIAL_ROWS, _TRIAL_TOLERANCE = 256, 1e-3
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


class Neighbors(Distance):
    """The mean distance to the ``k`` nearest of the ``reference`` rows, in units of ``scale``.

    A matrix product finds them. It loses digits where distances are small beside the rows' lengths,
    so the distances themselves come from differences.
    """

    precedence = 1

    reference: Tensor
    scale: Tensor
    centre: Tensor
    points: Tensor  # the reference, centred and scaled, in the dtype of the search
    squared_norms: Tensor

    def __init__(self, reference: Tensor, scale: Tensor, k: int, is_precise: bool = False) -> None:
        super().__init__()
        self.k, self.is_precise = min(k, len(reference)), is_precise
        self.n_measured = min(self.k + _SPARE_NEIGHBORS, len(reference))
        self.is_striped = len(reference) >= 4 * _STRIPES * self.n_measured
        scale = scale.to(reference.dtype)
        # The median, since a few far rows must not draw the centre away from all the others.
        some = reference[:: max(len(reference) // 1000, 1)]
        centre = some.sort(0).values[len(some) // 2]
        dtype = widest_float(reference.device) if is_precise else torch.float32
        wide = reference.to(torch.promote_types(dtype, scale.dtype))
        points = ((wide - centre) / scale).to(dtype)
        padding = -len(points) % _STRIPES if self.is_striped else 0
        norms = nn.functional.pad(points.square().sum(1), (0, padding), value=torch.inf)
        self.register_buffer("reference", reference)
        self.register_buffer("scale", scale)
        self.register_buffer("centre", centre)
        self.register_buffer("points", nn.functional.pad(points, (0, 0, 0, padding)))
        self.register_buffer("squared_norms", norms)

    @classmethod
    def of(cls, reference: Tensor, scale: Tensor, k: int) -> "Neighbors":
        """It searches in float64 if a trial shows that float32 finds other neighbours."""
        if has_float64(reference.device):
            trial = reference[:: max(len(reference) // _TRIAL_ROWS, 1)]
            # One more, since each of these rows finds itself.
            quick, precise = (cls(reference, scale, k + 1, x)(trial) for x in (False, True))
            if not torch.allclose(quick, precise, rtol=_TRIAL_TOLERANCE, atol=0):
                return cls(reference, scale, k, is_precise=True)
        return cls(reference, scale, k)

    def stored(self) -> Record:
        return {name: getattr(self, name) for name in ("reference", "scale", "k", "is_precise")}

    def length_and_radius(self) -> tuple[float, float]:
        some = to_float64(self.reference[:: max(len(self.reference) // _TRIAL_ROWS, 1)])
        some = some / to_float64(self.scale)
        low, high = some.aminmax(dim=0)
        narrowest_range = safe_scale(high, (high - low).square()).min()
        return float(distinct_median(some.norm(dim=1))), float(narrowest_range)

    def forward(self, rows: Tensor) -> Tensor:
        if is_traced():
            return self._nearest(self._differences(rows)).values.mean(1)
        return torch.cat([self._nearest(x).values.mean(1) for x in self._in_blocks(rows)])

    def reasons(self, rows: Tensor, encoding: Encoding | None) -> Tensor:
        """Each column's part of the mean squared distance to the neighbours."""
        parts = [
            x.take_along_dim(self._nearest(x).indices.unsqueeze(2), 1).square().mean(1)
            for x in self._in_blocks(rows)
        ]
        return by_source(torch.cat(parts), encoding)

    def among_own_rows(self, rows: Tensor) -> Tensor:
        """A row is not its own neighbour, so one distance of zero is left out."""
        wider = Neighbors(self.reference, self.scale, self.k + 1, self.is_precise)
        found = torch.cat([wider._nearest(x).values for x in wider._in_blocks(rows)])
        if wider.k == 1:  # there is no other row
            return found[:, 0]
        return found[:, 1:].mean(1).where(found[:, 0] == 0, found[:, : self.k].mean(1))

    def _in_blocks(self, rows: Tensor) -> Iterator[Tensor]:
        width = max(len(self.points), self.n_measured * rows.shape[1])
        return map(self._differences, rows.split(max(_BLOCK_ELEMENTS // width, 1)))

    def _differences(self, rows: Tensor) -> Tensor:
        """Shape ``(B, n_measured, d)``: to each row's neighbours, and to a few more."""
        return (self.reference[self._search(rows)] - rows.unsqueeze(1)) / self.scale

    def _nearest(self, differences: Tensor) -> torch.return_types.topk:
        distances: Tensor = torch.linalg.vector_norm(differences, dim=2)
        return distances.topk(self.k, largest=False)

    def _search(self, rows: Tensor) -> Tensor:
        dtype = self.points.dtype
        wide = rows.to(torch.promote_types(dtype, rows.dtype))
        queries = ((wide - self.centre) / self.scale).to(dtype)
        # Each squared distance, less the query's own squared length.
        gaps = torch.addmm(self.squared_norms, queries, self.points.T, alpha=-2)
        if not self.is_striped:
            return gaps.topk(self.n_measured, largest=False, sorted=False).indices
        # The nearest rows lie in the columns that have the smallest minima.
        stripes = gaps.unflatten(1, (_STRIPES, -1))
        columns = stripes.amin(1).topk(self.n_measured, largest=False, sorted=False).indices
        near = stripes.gather(2, columns.unsqueeze(1).expand(-1, _STRIPES, -1)).flatten(1)
        best = near.topk(self.n_measured, largest=False, sorted=False).indices
        stripe, column = best // self.n_measured, columns.gather(1, best % self.n_measured)
        found: Tensor = stripe * stripes.shape[2] + column
        return found.clamp(max=len(self.reference) - 1)  # NaN may have picked the padding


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
