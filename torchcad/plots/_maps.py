"""An image with its map of p-values."""

import torch
from torch import Tensor

from .._base.checks import check_p_values, check_probability
from .._base.containers import as_tensor, to_numpy
from .._base.numerics import CPU, rounding_allowance, with_slack
from .._base.types import Numbers
from ._axes import Axes, labelled_axes

# isort: split
# After _axes, which says what to install if matplotlib is missing.
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm


def plot_map(
    image: Numbers,
    p_values: Numbers,
    mask: Numbers | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """One image under its map of p-values, with the outline of its mask.

    Args:
        image: Shape ``(H, W)``, ``(C, H, W)`` or ``(H, W, C)``, with 1, 3 or 4 channels. Values
            outside [0, 1] are rescaled, unless they are bytes.
        p_values: Shape ``(h, w)`` or ``(1, h, w)``. A smaller map is stretched over the image.
        mask: Shaped like ``p_values``. By default the pixels with a p-value of at most ``alpha``.
        alpha: The level of the default mask.
        ax: Where to draw.
    """
    level = with_slack(check_probability(alpha, "alpha"))
    picture = _picture(image)
    values = check_p_values(_one_map(p_values, "p_values"))
    flagged = values <= level * rounding_allowance(values.dtype)
    if mask is not None:
        flagged = _one_map(mask, "mask") != 0
        if flagged.shape != values.shape:
            raise ValueError(
                f"mask must have the shape of p_values, {tuple(values.shape)}, "
                f"got {tuple(flagged.shape)}"
            )
    height, width = picture.shape[:2]
    extent = (0, width, height, 0)
    lowest = level / 10  # not the map's own minimum, so that colours compare across images
    shown = to_numpy(values.clamp(min=lowest))
    scale = LogNorm(lowest, 1)

    ax = labelled_axes(ax, f"{int(flagged.sum()):,} pixels flagged", "")
    ax.imshow(to_numpy(picture), cmap="gray", extent=extent, origin="upper")
    # Ordinary pixels stay clear, so that the image shows through.
    colors = colormaps["autumn"](torch.linspace(0, 1, 256, device=CPU).numpy())
    colors[:, 3] = torch.linspace(0.7, 0, 256, device=CPU).numpy()
    overlay = ax.imshow(
        shown, ListedColormap(colors), scale, extent=extent, origin="upper", interpolation="nearest"
    )
    ax.figure.colorbar(overlay, ax=ax, label="p-value", shrink=0.8, extend="min")
    ax.add_collection(LineCollection(_outline(flagged, height, width), colors="cyan", linewidths=1))
    ax.set(xticks=[], yticks=[])
    return ax


def _one_map(values: Numbers, name: str) -> Tensor:
    tensor = as_tensor(values, name).detach().cpu()
    if tensor.dim() < 2 or tensor.numel() == 0 or tensor.shape[:-2].numel() != 1:
        raise ValueError(
            f"{name} must be one map of shape (h, w), got shape {tuple(tensor.shape)}. "
            "Pick one image of a batch, or one slice of a volume."
        )
    return tensor.reshape(tensor.shape[-2:])


def _picture(image: Numbers) -> Tensor:
    """Shape ``(H, W)`` or ``(H, W, C)``, in a range that matplotlib does not clip."""
    values = given = as_tensor(image, "image").detach().cpu()
    if values.dim() == 4 and len(values) == 1:
        values = values[0]
    if values.dim() == 3 and values.shape[0] in (1, 3, 4):
        values = values.movedim(0, -1)
    if values.dim() < 2 or values.shape[2:] not in ((), (1,), (3,), (4,)) or not values.numel():
        raise ValueError(
            "image must be one image of shape (H, W), (C, H, W) or (H, W, C), with 1, 3 or 4 "
            f"channels, got shape {tuple(given.shape)}"
        )
    if values.dtype == torch.uint8:
        return values
    values = values.float().nan_to_num(0, 0, 0)
    low, high = values.aminmax()
    is_in_range = low >= 0 and high <= 1
    return values if is_in_range else (values - low) / (high - low).clamp(min=1e-30)


def _outline(mask: Tensor, height: int, width: int) -> list[list[list[float]]]:
    """The pixel edges between a mask and the rest, as segments in the image's coordinates."""
    padded = torch.nn.functional.pad(mask.to(torch.int8), (1, 1, 1, 1))
    horizontal = padded[:, 1:-1].diff(dim=0).nonzero()
    vertical = padded[1:-1].diff(dim=1).nonzero()
    one_right = torch.tensor([0, 1], device=CPU)
    one_down = torch.tensor([1, 0], device=CPU)
    starts = torch.cat([horizontal, vertical])
    ends = torch.cat([horizontal + one_right, vertical + one_down])
    pixel = torch.tensor([width / mask.shape[1], height / mask.shape[0]], device=CPU)
    return (torch.stack([starts, ends], 1).flip(-1) * pixel).tolist()
