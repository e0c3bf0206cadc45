"""All that a fit learned, as one value that never changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base.numerics import CPU, to_device
from .._base.seeds import SeedSequence
from .._base.types import Groups, Record
from .._data.schema import Schema
from ..adapters._ensemble import as_one_scorer
from ..adapters._scorer import AnomalyScorer
from ..diagnosis._columns import ColumnSummary
from ..diagnosis._cures import Owner
from ..layer import ConformalLayer
from ..layer._calibration import Origin
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap
from ._columns import CalibrationColumns
from ._setup import Setup
from ._suspects import CalibrationRows


@dataclass(frozen=True, eq=False)
class Fit:
    setup: Setup
    scorer: AnomalyScorer
    layer: ConformalLayer  # with DerandomizedSplits, one row of calibration scores for each split
    schema: Schema
    embedded: Tensor | None = None  # for the weight estimator, in the order of the sorted scores
    owns_models: bool = False  # the detector trained or loaded them, so they are not the caller's
    rows: CalibrationRows | None = None
    subject_sizes: Tensor | None = None  # the rows of each subject, if there are subjects
    columns: CalibrationColumns | None = None

    @classmethod
    def from_scores(
        cls,
        setup: Setup,
        scorer: AnomalyScorer,
        schema: Schema,
        scores: Tensor,
        *,
        groups: Groups | None = None,
        embedded: Tensor | None = None,
        origin: Origin = "held_out",
        **others: Any,
    ) -> Fit:
        """The one place where a layer is calibrated for a detector. ``others`` are more fields."""
        layer = ConformalLayer(setup.estimation)
        layer.calibrate(scores, groups=groups, generator=SeedSequence(setup.seed).generator("band"))
        origin = "reweighted" if origin == "held_out" and embedded is not None else origin
        if origin != "held_out":
            layer.calibration = replace(layer.calibration, origin=origin)
        if embedded is not None:
            embedded = embedded[scores.argsort(stable=True).to(embedded.device)]
        return cls(setup, scorer, layer, schema, embedded, **others)

    def to_record(self) -> Record:
        """For an ``Encoder``. These keys are part of the saved format."""
        summary = self.columns and self.columns.summary
        return {
            "members": [member.learned() for member in self.scorer.members],
            "folds": self.scorer.folds,
            "layer": self.layer.state_dict(),
            "embedded": self.embedded,
            "schema": self.schema.to_record(),
            "rows": self.rows and self.rows.to_record(),
            "subject_sizes": self.subject_sizes,
            "columns": summary and summary._asdict(),
        }

    @classmethod
    def from_record(cls, record: Record, setup: Setup, *, owns_models: bool = True) -> Fit:
        template = setup.scorer(trained=False)
        layer = ConformalLayer(setup.estimation).to(template.device)
        layer.load_state_dict(record["layer"])
        members = [template.with_learned(**learned) for learned in record["members"]]
        folds = None if record["folds"] is None else to_device(record["folds"], template.device)
        rows, columns = record.get("rows"), record.get("columns")
        return cls(
            setup,
            as_one_scorer(members, setup.aggregation, folds),
            with_origin(layer, setup),
            Schema.from_record(record["schema"]),
            record["embedded"],
            owns_models,
            rows and CalibrationRows.from_record(rows),
            stored_sizes(record.get("subject_sizes"), layer),
            columns and CalibrationColumns(ColumnSummary.from_record(columns)),
        )

    @property
    def by_subject(self) -> bool:
        return self.subject_sizes is not None

    @property
    def owner(self) -> Owner:
        """Which calls can serve this fit, for a message that names a cure."""
        if isinstance(self.setup.strategy, DerandomizedSplits):
            return "derandomized"
        return "resampled" if self.layer.calibration.origin == "resampled" else "detector"

    @property
    def is_in_sequence(self) -> bool:
        """Whether the calibration scores are those of consecutive rows, in their order."""
        return self.rows is not None and self.rows.is_in_sequence

    def refuse_weights(self, purpose: str) -> None:
        if self.embedded is not None:
            raise ValueError(
                f"{purpose} has no guarantee with weights: it needs calibration and test samples "
                "from the same distribution. Use a detector without a weight_estimator."
            )

    def refuse_e_values(self, purpose: str) -> None:
        if isinstance(self.setup.strategy, DerandomizedSplits):
            raise ValueError(
                f"{purpose} needs p-values, but DerandomizedSplits gives e-values, which hold only "
                "for selection in a whole batch. Fit with Split() or CrossValidation()."
            )

    def refuse_subjects(self, purpose: str) -> None:
        if self.by_subject:
            raise ValueError(
                f"{purpose} looks at single rows, but the calibration has one score a subject. "
                "Use compute_p_values(x, subjects=...), or calibrate without subjects."
            )


def with_origin(layer: ConformalLayer, setup: Setup) -> ConformalLayer:
    """Release 0.1 stored no origin, so there the arguments tell."""
    if isinstance(setup.strategy, CrossValidation | JackknifeBootstrap):
        layer.calibration = replace(layer.calibration, origin="resampled")
    elif setup.weight_estimator is not None and layer.calibration.origin == "held_out":
        layer.calibration = replace(layer.calibration, origin="reweighted")
    return layer


def stored_sizes(sizes: Tensor | tuple[int, int] | None, layer: ConformalLayer) -> Tensor | None:
    """Release 0.2 stored the smallest and the largest, which then stand for half of all each."""
    if sizes is None or isinstance(sizes, Tensor):
        return sizes
    return torch.tensor(sizes, device=CPU).repeat(layer.calibration.size // 2 + 1)
