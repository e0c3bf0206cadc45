"""Training a torch module or a scikit-learn classifier to tell two samples apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor, nn

from .._base.checks import check_integer, check_training
from .._base.containers import as_tensor
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, sent_to, to_device
from .._base.seeds import SeedSequence, seeded
from .._base.types import Array
from .._data.arrays import ArrayRows
from .._data.batches import BatchFunction
from .._data.schema import Schema
from .._kernels.moments import class_balance
from .._run.modules import evaluating, learning, module_device, to_module, trainable_copy
from .._run.scoring import FunctionScorer, score_all
from ._estimators import to_array
from ._libraries import Estimator, is_outlier_model, seeded_copy
from ._outputs import as_scores

Logits = Callable[[Tensor], Tensor]
_PROBABILITY_FLOOR = 1e-6  # a forest's vote can be exactly 0 or 1


def join_samples(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Both samples' rows on the second's device, and a label that is true for the second's."""
    inputs = torch.cat([first.to(second.device), second])
    return inputs, torch.arange(len(inputs), device=inputs.device) >= len(first)


def fit_estimator_logits(
    classifier: Estimator, inputs: Tensor, labels: Tensor, seed: int
) -> Logits:
    """Log odds where the classifier has probabilities, and its decision values otherwise."""
    features = to_array(inputs, flat=True)
    # scikit-learn's own models draw from their random_state alone, which the copy gets.
    parts = [classifier, *getattr(classifier, "get_params", dict)().values()]
    is_library = all(type(x).__module__.startswith("sklearn.") for x in parts if hasattr(x, "fit"))
    with BorrowedGenerators(None if is_library else seed, CPU):
        model, _ = seeded_copy(classifier, seed, override=False)
        model.fit(features, labels.cpu().numpy().astype(int))

    def from_probabilities(rows: Array) -> Tensor:
        probabilities = as_tensor(model.predict_proba(rows)[:, 1], "probabilities").double()
        return probabilities.logit(_PROBABILITY_FLOOR)

    def from_decisions(rows: Array) -> Tensor:
        return as_scores(model.decision_function(rows), len(rows)).double()

    read = from_decisions if hasattr(model, "decision_function") else from_probabilities
    if read is from_decisions and hasattr(model, "predict_proba"):
        # Decision values never saturate, but only some classifiers' are log odds.
        probe = features[:: max(len(features) // 64, 1)]
        pair = (from_decisions(probe).sigmoid(), from_probabilities(probe).sigmoid())
        read = read if torch.allclose(*pair, atol=1e-5) else from_probabilities
    return lambda rows: read(to_array(rows, flat=True))


def _logit(output: Tensor) -> Tensor:
    if output.dim() == 2 and output.shape[1] == 2:
        return output[:, 1] - output[:, 0]
    if output.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"the classifier must give one logit a sample, or two, got shape {tuple(output.shape)}"
        )
    return output.reshape(-1)


def fit_module_logits(
    module: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    seed: int,
    epochs: int,
    lr: float,
    batch_size: int,
) -> Logits:
    """Train a copy of ``module`` on the class-balanced logistic loss."""
    model = trainable_copy(module, None).train()
    device, generator = module_device(model) or inputs.device, seeded(seed)
    with learning(device), BorrowedGenerators(seed, device) as generators:
        targets = labels.to(device).float()
        balance = class_balance(targets)
        optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=lr)
        for _ in range(epochs):
            order = torch.randperm(len(inputs), generator=generator, device=CPU)
            n_steps = math.ceil(len(inputs) / batch_size)
            steps = (sent_to(order, x.device).tensor_split(n_steps) for x in (inputs, targets))
            for rows, index in zip(*steps, strict=True):
                optimizer.zero_grad()
                logits = _logit(model(to_module(inputs[rows], model))).float()
                loss = nn.functional.binary_cross_entropy_with_logits
                loss(logits, targets[index], balance[index]).backward()
                optimizer.step()
                generators.give_back_if_unused()

    def logits_of(rows: Tensor) -> Tensor:
        with evaluating(model):
            return _logit(model(to_module(rows, model)))

    return logits_of


@dataclass(frozen=True)
class PoolClassifier:
    """AdaDetect's learner: a classifier that tells a pool of rows from normal training rows."""

    classifier: Estimator
    epochs: int
    lr: float
    batch_size: int
    max_samples: int | None

    def __post_init__(self) -> None:
        check_training(self.epochs, self.lr, self.batch_size)
        if self.max_samples is not None:
            check_integer(self.max_samples, "max_samples")
        methods = ("predict_proba", "decision_function")
        is_estimator = any(hasattr(self.classifier, name) for name in methods)
        is_classifier = is_estimator and not is_outlier_model(self.classifier)
        if not (is_classifier or isinstance(self.classifier, nn.Module)):
            raise TypeError(
                "classifier must be a torch module, or a supervised classifier, "
                f"got {self.classifier!r}"
            )

    def score_pool(
        self, reference: Tensor, pool: Tensor, schema: Schema, seeds: SeedSequence
    ) -> Tensor:
        most, seed = self.max_samples, seeds.seed("model")
        if most is not None and len(reference) > most:
            generator = seeded(seeds.seed("reference"))
            kept = torch.randperm(len(reference), generator=generator, device=CPU)[:most]
            reference = reference[kept]
        inputs, labels = join_samples(to_device(reference, pool.device), pool[:most])
        if is_network := isinstance(self.classifier, nn.Module):
            training = (self.epochs, self.lr, self.batch_size)
            logits = fit_module_logits(self.classifier, inputs, labels, seed, *training)
        else:
            logits = fit_estimator_logits(self.classifier, inputs, labels, seed)
        scorer = FunctionScorer(cast(BatchFunction, logits), pool.device, may_draw=is_network)
        return score_all(scorer, ArrayRows(pool, Schema()), seed=seed)
