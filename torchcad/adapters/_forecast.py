"""Scoring a window by how badly its last steps are predicted from its earlier ones."""

import torch
from torch import Tensor, nn

from .._data.batches import Batch
from ._autoencoder import AutoencoderScorer, Recipe
from ._outputs import ErrorFunction, error_terms, in_dtype_of, mean_error, prediction_in
from ._stacking import standardized


class ForecastError(nn.Module):
    """From windows ``(B, length, ...)`` to ``(B,)``."""

    def __init__(self, module: nn.Module, error: ErrorFunction, horizon: int) -> None:
        super().__init__()
        self.module, self.error, self.horizon = module, error, horizon

    def forward(self, windows: Tensor) -> Tensor:
        return mean_error(forecast_terms(self.module, windows, self.error, self.horizon))


def forecast_terms(
    module: nn.Module, windows: Tensor, error: ErrorFunction, horizon: int
) -> Tensor:
    if windows.dim() < 2 or windows.shape[1] <= horizon:
        raise ValueError(
            f"ForecastDetector needs windows of more than horizon={horizon} steps, shape (B, "
            f"length, ...), got {tuple(windows.shape)}. Cut the series with torchcad.windows."
        )
    windows = in_dtype_of(module, windows)
    past, future = windows[:, :-horizon], windows[:, -horizon:]
    forecast = prediction_in(module(past.clone()))  # the module may work in place
    # Without the axis of steps, or with all steps in one flat row, there is only one reading.
    shapes = [future.shape[1:], future.flatten(1).shape[1:]]
    shapes += [future.shape[2:]] if horizon == 1 else []
    if forecast.shape[1:] not in shapes:
        raise ValueError(
            f"the module must predict the last horizon={horizon} steps, shape "
            f"{tuple(future.shape)}, from the shape {tuple(past.shape)}. It gave "
            f"{tuple(forecast.shape)}."
        )
    return error_terms(forecast.reshape(future.shape), future, error)


class ForecastScorer(AutoencoderScorer):
    def __init__(
        self, module: nn.Module, recipe: Recipe, device: torch.device | None, horizon: int
    ) -> None:
        super().__init__(module, recipe, device)
        self.horizon = horizon

    def errors(self) -> nn.Module:
        return ForecastError(self.module, self.recipe.error, self.horizon)

    def run_model(self, batch: Batch) -> Tensor:
        windows = standardized(self.inputs_of(batch), self.local_scaling())
        return mean_error(forecast_terms(self.runnable, windows, self.recipe.error, self.horizon))

    def error_terms(self, batch: Batch) -> Tensor | None:
        """Zero for the earlier steps, and scaled so that their mean is still the score."""
        windows = standardized(self.inputs_of(batch), self.local_scaling())
        terms = forecast_terms(self.module, windows, self.recipe.error, self.horizon)
        if terms.shape != windows[:, -self.horizon :].shape:
            return None
        earlier = terms.new_zeros(windows[:, : -self.horizon].shape)
        return torch.cat([earlier, terms * (windows.shape[1] / self.horizon)], 1)
