"""An autoencoder that trains itself, alone or with the other members of an ensemble."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import reduce
from itertools import groupby, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, sent_to, to_device, to_float64, widest_float
from .._base.seeds import derive_seed, seeded
from .._base.types import Record
from .._data.batches import Batch, model_input, move_input
from .._data.masks import sole_input
from .._data.samples import Rows
from .._kernels.moments import safe_scale
from .._run.batching import RunOptions, is_out_of_memory
from .._run.modules import learning, left_untrained, module_dtype, trainable_copy
from .._run.progress import progress_bar
from .._run.scoring import Scorer
from ._frozen import ScoreModule
from ._outputs import (
    ErrorFunction,
    ReconstructionError,
    element_errors,
    own_output,
    reconstruction_error,
)
from ._scorer import TrainingTask
from ._stacking import Stack, keeps_own_state, standardized
from ._torch_scorer import TorchScorer

_GROUP_BYTES = 2**29
_MEMBERS_SCORED_AT_ONCE = 32


class Recipe(NamedTuple):
    error: ErrorFunction
    standardize: bool
    epochs: int
    lr: float
    batch_size: int
    vectorize: bool


class AutoencoderScorer(TorchScorer):
    scaling: Tensor | None = None
    is_stackable = False
    can_train = True
    _placed_scaling: tuple[Tensor, Tensor] | None = None

    def __init__(self, module: nn.Module, recipe: Recipe, device: torch.device | None) -> None:
        super().__init__(module, own_output, None, device)
        self.recipe = recipe

    def learned(self) -> Record:
        return super().learned() | {"scaling": self.scaling, "is_stackable": self.is_stackable}

    def as_trained(self) -> Self:
        if self.recipe.standardize and self.scaling is None:
            raise ValueError(
                "the detector is not fitted: standardize=True learns from training rows, so call "
                "fit first"
            )
        return super().as_trained()

    def errors(self) -> nn.Module:
        return ReconstructionError(self.module, self.recipe.error)

    def local_scaling(self) -> Tensor | None:
        """Copied to the device once. The saved scaling stays unrounded."""
        scaling, placed = self.scaling, self._placed_scaling
        if scaling is None:
            return None
        if placed is None or placed[0] is not scaling or placed[1].device != self.device:
            placed = self._placed_scaling = scaling, to_device(scaling, self.device)
        return placed[1]

    def inputs_of(self, batch: Batch) -> Tensor:
        """On the device, and still unscaled."""
        device = self.device
        dtype = widest_float(device) if self.recipe.standardize else module_dtype(self.module)
        return move_input(sole_input(batch), device, dtype)

    def run_model(self, batch: Batch) -> Tensor:
        inputs = standardized(self.inputs_of(batch), self.local_scaling())
        return reconstruction_error(self.runnable, inputs, self.recipe.error)

    def error_terms(self, batch: Batch) -> Tensor | None:
        inputs = standardized(self.inputs_of(batch), self.local_scaling())
        return element_errors(self.module, inputs, self.recipe.error)

    def as_module(self) -> nn.Module:
        return ScoreModule(self.errors(), own_output, self.autocast, scaling=self.scaling)

    def stacked(self, members: Sequence[Self]) -> Scorer | None:
        return _StackedScorer(members) if self.is_stackable else None

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        size = self._group_size(rows) if self.recipe.vectorize and n_tasks > 1 else 0
        is_stackable, size = size > 0, max(size, 1)
        # An ensemble's bar counts models, and is drawn by the caller.
        progress = options.progress if n_tasks == 1 else False
        # Members with equally many rows take the same steps, so none needs padding or a mask.
        for _, alike in groupby(tasks, key=lambda task: len(task.rows)):
            waiting: list[TrainingTask] = []
            while waiting := waiting + list(islice(alike, max(size - len(waiting), 0))):
                group = waiting[:size]
                try:
                    trained = self._train_group(rows, group, progress)
                except Exception as error:
                    if len(group) == 1:
                        raise
                    # Unless memory ran out, the module cannot be vmapped.
                    size = len(group) // 2 if is_out_of_memory(error) else 1
                    continue
                waiting = waiting[len(group) :]
                for task, member in zip(group, trained, strict=True):
                    yield task, member.with_learned(is_stackable=is_stackable).as_trained()

    def _group_size(self, rows: Rows) -> int:
        """How many members fit in memory, or 0 if a trial shows that they cannot be stacked."""
        module = trainable_copy(self.module, self.pinned_device).train()
        sizes: list[int] = []

        def record(_: nn.Module, inputs: object, output: object) -> None:
            sizes.append(output.nbytes if isinstance(output, Tensor) else 0)

        try:
            for part in module.modules():
                part.register_forward_hook(record)
            with torch.no_grad(), BorrowedGenerators(0, self.device, exclusive=False):
                sample = self.inputs_of(rows.take(torch.arange(2, device=CPU)))
                if keeps_own_state(self.with_learned(module=module).errors(), sample):
                    return 0
        except Exception:  # a fault of the module's own recurs in training
            return 0
        # A weight has a stacked copy, a gradient and two moments; an activation has a gradient.
        weights = 5 * sum(parameter.nbytes for parameter in module.parameters())
        activations = (sum(sizes) + sample.nbytes) * self.recipe.batch_size
        return max(_GROUP_BYTES // (weights + activations + 16 * len(rows)), 1)

    def _train_group(
        self, rows: Rows, tasks: list[TrainingTask], progress: bool | None
    ) -> list[Self]:
        recipe = self.recipe
        seed = derive_seed("dropout", *(task.seed for task in tasks))
        with ExitStack() as context:
            context.enter_context(BorrowedGenerators(seed, self.device, exclusive=False))
            context.enter_context(learning(self.device))
            context.enter_context(left_untrained(self.module))
            bar = context.enter_context(progress_bar(progress, "training", recipe.epochs, "epochs"))
            members = [
                self.with_learned(
                    module=trainable_copy(self.module, self.pinned_device).train(),
                    scaling=self._learn_scaling(rows.subset(task.rows)),
                )
                for task in tasks
            ]
            stack = _stack(members) if len(members) > 1 else None
            parameters, losses = _objective(members[0], stack)
            optimizer = torch.optim.Adam([p for p in parameters if p.requires_grad], lr=recipe.lr)
            n_steps = math.ceil(len(tasks[0].rows) / recipe.batch_size)
            indices = _training_indices(tasks, recipe.epochs, n_steps, rows.index_device)
            for step, batch in enumerate(rows.take_each(indices, seed), 1):
                optimizer.zero_grad()
                by_member = self.inputs_of(batch).unflatten(0, (len(tasks), -1))
                losses(by_member).mean(-1).sum().backward()
                optimizer.step()
                if step % n_steps == 0:
                    bar.update()
            optimizer.zero_grad()
            if stack is not None:
                stack.write_back()
        for member in members:
            member.module.eval()
        return members

    def _learn_scaling(self, rows: Rows) -> Tensor | None:
        if not self.recipe.standardize:
            return None

        def blocks() -> Iterator[Tensor]:
            return (to_float64(model_input(batch)) for batch in rows.batches(self.row_limit(None)))

        mean = reduce(torch.add, (block.sum(0) for block in blocks())) / len(rows)
        squares = reduce(torch.add, ((block - mean).square().sum(0) for block in blocks()))
        return torch.stack([mean, safe_scale(mean, squares / len(rows))])


def _training_indices(
    tasks: Sequence[TrainingTask], epochs: int, n_steps: int, device: torch.device
) -> Iterator[Tensor]:
    """The rows of each step, for one task after the other. Each task has its own order."""
    generators = [seeded(task.seed) for task in tasks]
    for _ in range(epochs):
        orders = [
            task.rows[torch.randperm(len(task.rows), generator=generator, device=CPU)]
            for task, generator in zip(tasks, generators, strict=True)
        ]
        # Even batches: a last batch of one sample would break batch normalisation.
        for index in sent_to(torch.stack(orders), device).tensor_split(n_steps, -1):
            yield index.flatten()


class _StackedScorer(Scorer):
    """The scores of all members, shape ``(B, K)``, from one batched call."""

    def __init__(self, members: Sequence[AutoencoderScorer]) -> None:
        self._first, self._stack = members[0], _stack(members)
        self._lock = threading.Lock()  # a call puts its weights into the stack's one module

    @property
    def device(self) -> torch.device:
        return self._first.device

    def score_batch(self, batch: Batch) -> Tensor:
        inputs = self._first.inputs_of(batch)
        with self._lock:
            scores = self._stack(inputs, shared=True, chunk_size=_MEMBERS_SCORED_AT_ONCE)
        return self._first.oriented(scores.T)


def _stack(members: Sequence[AutoencoderScorer]) -> Stack:
    return Stack([x.errors() for x in members], [x.local_scaling() for x in members])


def _objective(
    first: AutoencoderScorer, stack: Stack | None
) -> tuple[Iterable[Tensor], Callable[[Tensor], Tensor]]:
    """The parameters, and a function from inputs ``(K, B, ...)`` to errors."""
    if stack is not None:
        return stack.parameters.values(), lambda inputs: stack(inputs, shared=False)
    errors, scaling = first.errors(), first.local_scaling()
    return errors.parameters(), lambda inputs: errors(standardized(inputs[0], scaling))
