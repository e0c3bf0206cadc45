"""The scores of one ``predict`` or ``test`` run, loader by loader."""

from collections import deque
from collections.abc import Iterator, Mapping, Sized
from typing import Any, cast

from torch import Tensor
from torch.utils.data import DataLoader

from .._base.lightning_internals import (
    Fetched,
    combination_mode,
    combined_loader,
    step_pulls_batches,
)
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.loaders import check_keeps_order, is_indexed
from .._engine import ConformalResult, Name, detect_scores, line_up
from .._run.sharded import batch_sharers, is_sharded, raise_unsupported
from ..adapters._hooked import HookedScorer
from ..layer._batch import Procedure
from ._calibrating import hooked_of, on_all_ranks
from ._calibrations import Calibrated
from ._data import Collected, copy_of, in_dataset_order, layout_of, loaders_of
from ._packages import Trainer
from ._sharded import Steps


class _ScoreWatch:
    """Notices a hook or a step that changes the score in the middle of a run."""

    def __init__(self, calibrated: Calibrated, steps: Steps | None) -> None:
        self._calibrated, self._steps = calibrated, steps
        self._settings = self._read_settings()

    def _read_settings(self) -> dict[str, object]:
        attributes = vars(hooked_of(self._calibrated.setup).module)
        return {name: x for name, x in attributes.items() if isinstance(x, int | float | str)}

    def change(self, *, is_due: bool) -> str | None:
        """Samples are scored only if ``is_due``, or if a number or text of the module is new."""
        before, self._settings = self._settings, self._read_settings()
        is_due |= before != self._settings
        if not (self._steps.anywhere(is_due) if self._steps else is_due):
            return None
        difference = self._calibrated.verdict().difference
        self._settings = self._read_settings()  # the score may count its own calls
        return difference


class Run:
    """Batches wait in ``queue`` until the module's own hooks have run, and are scored then."""

    def __init__(self, trainer: Trainer, loop: Any) -> None:
        self._trainer, self._loaders = trainer, loaders_of(loop)
        self._mode, self._limits = combination_mode(loop), list(loop.max_batches)
        self._structure = combined_loader(loop).iterables
        self.step_pulls_batches = step_pulls_batches(loop)
        # Transfer hooks must see one loader's batch at a time, as they did in calibration.
        self.takes_fetched = self.step_pulls_batches or self._mode != "sequential"
        self.steps = Steps(trainer) if is_sharded([trainer.lightning_module]) else None
        if self.steps and self.step_pulls_batches:
            raise_unsupported("a step that takes dataloader_iter")
        self.has_started = False
        self.calibrated: Calibrated | None = None
        self._queue: deque[tuple[Batch, int]] = deque()
        self._collected = [Collected() for _ in self._loaders]
        self._is_checked, self._is_joint = True, False
        self._failure: str | None = None
        for loader in self._loaders:
            if isinstance(loader, DataLoader):
                check_keeps_order(loader)
            if self._mode == "max_size_cycle" and _length(loader) is None:
                raise ValueError(
                    "a CombinedLoader in 'max_size_cycle' mode repeats batches, which cannot be "
                    "told from new ones in a loader without a length. Use mode='max_size'."
                )

    def begin(self, calibrated: Calibrated) -> None:
        self.calibrated, self._watch = calibrated, _ScoreWatch(calibrated, self.steps)
        self._scorer = line_up({name: x.after_transfer() for name, x in calibrated.scorers.items()})

    def offer(self, batch: Batch, dataloader_idx: int) -> None:
        self._queue.append((copy_of(batch), dataloader_idx))

    def offer_fetched(self, fetched: Fetched) -> None:
        self.offer(fetched[0], fetched[2])

    def score_next(self) -> None:
        """With a sharded module every rank must call it, also one that has no batch."""
        if not (self._queue or self.steps) or self.calibrated is None:
            return
        first = cast(HookedScorer, next(iter(self.calibrated.scorers.values())))
        is_due = is_last = False
        with self.calibrated.state.runner.trying(self._scorer) as scorer:
            for position, batch in self._parts(*self._queue.popleft()) if self._queue else ():
                collected = self._collected[position]
                with first.evaluating():
                    batch = first.transfer(batch, position) if self.takes_fetched else batch
                    collected.append(scorer.score_batch(batch))
                is_due |= position > 0 and len(collected.batch_sizes) == 1
                is_last |= len(collected.batch_sizes) == self._limits[position]
        is_last = self.steps.anywhere(is_last) if self.steps else is_last
        self._check(is_due=is_due or is_last, with_weights=is_last)

    def results(self, alpha: float, max_share: float | None) -> list[ConformalResult[Tensor]]:
        """One selection a loader."""
        state = cast(Calibrated, self.calibrated).state
        procedure = Procedure(alpha, max_share=max_share)
        with state.seeds.undone_on_error():
            return [detect_scores(state, scores, procedure) for scores in self._scores()]

    def _scores(self) -> list[dict[Name, Tensor]]:
        """Each loader's, over all ranks."""
        calibrated = cast(Calibrated, self.calibrated)
        with on_all_ranks(self._trainer):
            if not self._is_checked:
                self._check(is_due=True, with_weights=True)
            self._raise_failure()
        state, module, found = calibrated.state, hooked_of(calibrated.setup).module, []
        # Under tensor parallelism several ranks have scored the same rows, which count once.
        is_copy = self.steps and batch_sharers([module])[0] != self._trainer.global_rank
        for own, loader in zip(self._collected, self._loaders, strict=True):
            collected = Collected() if is_copy else own
            scores = collected.scores.result(self._scorer.device)
            if state.is_contest:
                scores = scores.reshape(-1, len(state.members))  # also if there are none
            if self._trainer.world_size > 1:
                scores = in_dataset_order(collected, scores, loader)
            found.append(self._scorer.by_name(scores))
            if self._is_joint:
                break
        return found

    def warn_if_incomplete(self) -> None:
        for collected, loader in zip(self._collected, self._loaders, strict=True):
            is_sized = isinstance(loader, DataLoader) and is_indexed(loader)
            seen, whole = len(collected.batch_sizes), _length(loader) if is_sized else None
            if whole is not None and seen < whole and not self._trainer.fast_dev_run:
                warn(f"callback.result covers only {seen} of {whole} batches.")
            if self._is_joint:
                break

    def _parts(self, batch: Batch, dataloader_idx: int) -> list[tuple[int, Batch]]:
        if self._mode == "sequential":
            return [(dataloader_idx, batch)]
        # Loaders may also hold the parts of one sample, as the calibration batches did.
        self._is_joint |= len(self._loaders) > 1 and (
            layout_of(batch) == cast(Calibrated, self.calibrated).layout
        )
        parts = enumerate([batch] if self._is_joint else self._leaves(self._structure, batch))
        return [(at, part) for at, part in parts if part is not None and not self._repeats(at)]

    def _leaves(self, structure: Any, batch: Any) -> Iterator[Batch]:
        if any(structure is loader for loader in self._loaders):
            yield batch
            return
        for key in structure if isinstance(structure, Mapping) else range(len(structure)):
            yield from self._leaves(structure[key], batch[key])

    def _repeats(self, position: int) -> bool:
        n_batches = len(self._collected[position].batch_sizes)
        return self._mode == "max_size_cycle" and n_batches == _length(self._loaders[position])

    def _check(self, *, is_due: bool, with_weights: bool) -> None:
        self._is_checked = with_weights
        if self._failure is None:
            self._failure = self._watch.change(is_due=is_due)
        if self._failure is None and with_weights:
            is_same = cast(Calibrated, self.calibrated).has_own_weights()
            self._failure = None if is_same else "the weights have changed"
        if self._trainer.world_size == 1:  # several ranks raise together, at the end
            self._raise_failure()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise RuntimeError(
                "the module and score have changed since the run's first batch, so its scores are "
                f"not comparable with the calibration: {self._failure}. Make such a change in "
                "on_predict_start or on_test_start, or use one run for each score."
            )


def _length(loader: object) -> int | None:
    try:
        return len(cast(Sized, loader))
    except (TypeError, NotImplementedError):
        return None
