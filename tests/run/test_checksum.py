import pytest
import torch

from torchcad._base.checksum import as_words


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("length", [1, 2, 3, 5, 64])
def test_words_hold_every_byte_once_at_any_alignment(dtype, start, length):
    values = torch.arange(70).to(dtype)[start : start + length]
    parts = as_words(values)
    assert torch.cat([x.view(torch.uint8) for x in parts]).equal(values.view(torch.uint8))
    assert sum(map(len, parts)) <= values.nbytes // 4 + 6
