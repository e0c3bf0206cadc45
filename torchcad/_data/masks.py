"""Batches of padded tokens, as a tokenizer gives them."""

from torch import Tensor

from .._base.numerics import is_traced
from .._base.warnings import warn
from .batches import Batch, input_key, model_input, named_parts

MASK = "attention_mask"
_BESIDE_THE_TOKENS = (MASK, "token_type_ids", "position_ids")


def masked_arguments(batch: Batch) -> dict[str, Tensor]:
    """The input and what goes with it, by name, if ``batch`` has a mask. Labels are left out."""
    while isinstance(batch, (list, tuple)) and batch:
        batch = batch[0]
    if isinstance(batch, Tensor) or (parts := named_parts(batch)) is None:
        return {}
    if parts.get(MASK) is None:
        return {}
    key = input_key({name: parts[name] for name in parts if name not in _BESIDE_THE_TOKENS})
    if key is None:
        return {}
    names = (name for name in (key, *_BESIDE_THE_TOKENS) if parts.get(name) is not None)
    return {str(name): model_input(parts[name]) for name in names}


def has_padding(batch: Batch) -> bool:
    mask = masked_arguments(batch).get(MASK)
    return mask is not None and not is_traced() and not mask.all()


def sole_input(batch: Batch) -> Tensor:
    """The input, for a model that gets nothing else of the batch."""
    if not isinstance(batch, Tensor) and has_padding(batch):
        warn(
            f"The batch has an {MASK} that this model is not given, so it reads the padding as "
            "data. Use TorchDetector(module, score=...), whose score gets the whole batch, or "
            "NeighborsDetector(features=module), which passes the mask on."
        )
    return model_input(batch)
