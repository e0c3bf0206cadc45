"""From a module's output to one score a sample."""

import math
from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

import torch
from torch import Tensor, nn

from .._base.checks import check_choice, check_integer, check_real_tensor
from .._base.containers import as_tensor
from .._base.numerics import comparable, widest_float
from .._data.masks import sole_input
from .._run.modules import module_dtype, reads_tokens

ErrorFunction: TypeAlias = Literal["mse", "mae"] | Callable[[Tensor, Tensor], Tensor]

_SCORE_FIELDS = ("pred_score",)
_FORECAST_FIELDS = ("forecast", "prediction", "prediction_outputs")
_EMBEDDING_FIELDS = ("pooler_output", "embeddings", "features", "last_hidden_state", "logits")
_RECONSTRUCTION_FIELDS = ("reconstruction", "recon", "recon_x", "x_recon", "x_hat", "sample")


def _field(output: object, names: tuple[str, ...]) -> Tensor | None:
    for name in names:
        value = output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
        if isinstance(value, Tensor):
            return value
    return None


def _main_output(output: object, names: tuple[str, ...]) -> Tensor:
    found = output if isinstance(output, Tensor) else _field(output, names)
    if found is None and isinstance(output, (list, tuple)) and output:
        found = output[0]
    if not isinstance(found, Tensor):
        raise TypeError(
            f"the module must return a tensor, a tuple that starts with one, or one of the fields "
            f"{names}, got {type(output).__name__}. Use TorchDetector(module, score=...)."
        )
    return found


def embedding_tensor(output: object) -> Tensor:
    return _main_output(output, _EMBEDDING_FIELDS)


def embedding_in(output: object, mask: object = None) -> Tensor:
    """A module's output as flat rows.

    Feature maps are averaged over their positions, and tokens over those that ``mask`` keeps.
    """
    values = embedding_tensor(output)
    if isinstance(mask, Tensor) and values.dim() == 3 and values.shape[:2] == mask.shape:
        is_kept = mask.bool().unsqueeze(2)
        return comparable(values).where(is_kept, 0).sum(1) / is_kept.sum(1).clamp(min=1)
    if values.dim() > 3:
        return values.flatten(2).mean(2)
    return values.flatten(1) if values.dim() > 1 else values.unsqueeze(1)


def as_floats(values: Tensor) -> Tensor:
    """Flat rows. Integers get float64 where there is any, since they may be large."""
    flat = values.flatten(1) if values.dim() > 1 else values.unsqueeze(1)
    if flat.is_floating_point():
        return comparable(flat)
    return flat.to(torch.float32 if flat.element_size() <= 2 else widest_float(flat.device))


def prediction_in(output: object) -> Tensor:
    return _main_output(output, _FORECAST_FIELDS)


def score_in(output: object) -> Tensor:
    return _main_output(output, _SCORE_FIELDS)


def _is_one_a_sample(shape: tuple[int, ...], length: int | None) -> bool:
    return math.prod(shape[1:]) == 1 and length in (None, *(shape[:1] or (1,)))


def as_scores(output: object, length: int | None) -> Tensor:
    """Check that a scorer gave one value for each of ``length`` samples, and flatten them."""
    if type(output) is Tensor and output.shape == (length,) and output.is_floating_point():
        return output.detach() if output.requires_grad else output
    field = None if isinstance(output, Tensor) else _field(output, _SCORE_FIELDS)
    scores = check_real_tensor(as_tensor(output if field is None else field, "scores"), "scores")
    if not _is_one_a_sample(scores.shape, length):
        raise ValueError(
            f"the detector must give one score a sample, shape ({length},), got shape "
            f"{tuple(scores.shape)}. Do not average over the batch; for an autoencoder use "
            "ReconstructionError or AutoencoderDetector."
        )
    return scores.reshape(-1)


def check_module(module: object, name: str = "module") -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, got {type(module).__name__}")


def check_error(error: object) -> None:
    if not callable(error):
        check_choice(error, "error, unless a function,", ("mse", "mae"))


def error_terms(output: object, inputs: Tensor, error: ErrorFunction) -> Tensor:
    """The errors before they are averaged: one for each element, unless ``error`` has reduced."""
    reconstruction = _main_output(output, _RECONSTRUCTION_FIELDS)
    if reconstruction.shape != inputs.shape:
        raise ValueError(
            f"the reconstruction must have the input's shape {tuple(inputs.shape)}, "
            f"got {tuple(reconstruction.shape)}"
        )
    dtype = (
        torch.float64 if torch.float64 in (reconstruction.dtype, inputs.dtype) else torch.float32
    )
    if not reconstruction.dtype == inputs.dtype == dtype:
        reconstruction, inputs = reconstruction.to(dtype), inputs.to(dtype)
    if callable(error):
        errors = error(reconstruction, inputs)
        if errors.shape[:1] != inputs.shape[:1]:
            raise ValueError(
                f"error must keep the batch dimension of {len(inputs)}, got shape "
                f"{tuple(errors.shape)}. Use reduction='none'."
            )
        return errors
    difference = reconstruction - inputs
    return difference.square() if error == "mse" else difference.abs()


def mean_error(errors: Tensor, map_dims: int = 0) -> Tensor:
    if map_dims:
        if errors.dim() <= map_dims:
            raise ValueError(
                f"map_dims={map_dims} needs errors with that many dimensions after the batch, got "
                f"shape {tuple(errors.shape)}"
            )
        return errors.unsqueeze(1).flatten(1, -1 - map_dims).mean(1)
    errors = errors.flatten(1) if errors.dim() > 2 else errors
    return errors.mean(1) if errors.dim() > 1 else errors


class ReconstructionError(nn.Module):
    """Scores each sample by how badly ``module`` reconstructs it: ``(B, ...) -> (B,)``.

    It is a plain, differentiable module, and leaves train and eval mode to its caller.

    Args:
        module: Returns a tensor shaped like its input, or a tuple that starts with one.
        error: ``"mse"``, ``"mae"``, or a function of the reconstruction and the input that keeps
            the batch dimension. Other dimensions are averaged, in at least float32.
        map_dims: How many of the last dimensions to keep, for a map of errors to give to
            :class:`ConformalMap`: 2 turns ``(B, C, H, W)`` into ``(B, H, W)``, and 3 suits volumes.

    Example:
        >>> ReconstructionError(nn.ReLU())(torch.tensor([[1.0, 2.0], [-2.0, 0.0]]))
        tensor([0., 2.])
    """

    map_dims = 0  # older pickles lack it

    def __init__(
        self, module: nn.Module, error: ErrorFunction = "mse", *, map_dims: int = 0
    ) -> None:
        super().__init__()
        check_module(module)
        check_error(error)
        self.module, self.error = module, error
        self.map_dims = check_integer(map_dims, "map_dims", 0)

    def forward(self, batch: object) -> Tensor:
        """The error of each sample in ``batch``, or its map of errors."""
        inputs = batch if isinstance(batch, Tensor) else sole_input(batch)
        return reconstruction_error(self.module, inputs, self.error, self.map_dims)


def reconstruction_error(
    module: nn.Module, inputs: Tensor, error: ErrorFunction, map_dims: int = 0
) -> Tensor:
    inputs = in_dtype_of(module, inputs)
    # The copy keeps an in-place first layer from changing the target.
    return mean_error(error_terms(module(inputs.clone()), inputs, error), map_dims)


def element_errors(module: nn.Module, inputs: Tensor, error: ErrorFunction) -> Tensor | None:
    """None unless ``module`` reconstructs its input, and ``error`` keeps its shape."""
    inputs = in_dtype_of(module, inputs)
    output = module(inputs.clone())
    if _field(output, _SCORE_FIELDS) is not None:
        return None
    if _main_output(output, _RECONSTRUCTION_FIELDS).shape != inputs.shape:
        return None
    terms = error_terms(output, inputs, error)
    return terms if terms.shape == inputs.shape else None


def in_dtype_of(module: nn.Module, inputs: Tensor) -> Tensor:
    if not inputs.is_floating_point() and reads_tokens(module):
        return inputs
    own = inputs.dtype if inputs.is_floating_point() else torch.get_default_dtype()
    return inputs.to(module_dtype(module) or own)


def own_output(module: nn.Module, batch: object) -> Tensor:
    return _main_output(module(sole_input(batch)), _SCORE_FIELDS)


def score_or_reconstruction(module: nn.Module, batch: object) -> Tensor:
    """The rule for a bare module: its output's shape says which of the two it is."""
    inputs = sole_input(batch)
    output = module(inputs.clone())
    if not isinstance(output, Tensor) and (scores := _field(output, _SCORE_FIELDS)) is not None:
        return scores
    values = _main_output(output, _RECONSTRUCTION_FIELDS)
    is_score = _is_one_a_sample(values.shape, inputs.shape[0])
    if is_score == (values.shape == inputs.shape):
        raise ValueError(
            f"the module maps shape {tuple(inputs.shape)} to {tuple(values.shape)}, which is "
            f"{'both a score and' if is_score else 'neither a score nor'} a reconstruction. Say "
            "which with ReconstructionError(module), AutoencoderDetector(module) or "
            "TorchDetector(module, score=...)."
        )
    return values if is_score else mean_error(error_terms(values, inputs, "mse"))
