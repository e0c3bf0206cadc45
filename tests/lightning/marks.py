import pytest

from ..helpers import ignore_floor

QUIET = [
    ignore_floor,
    pytest.mark.filterwarnings(
        "ignore:.*(many workers|val_dataloader|LeafSpec|eval mode|not empty|Be aware|experimental)"
    ),
]
