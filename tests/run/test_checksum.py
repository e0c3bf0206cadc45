import pytest
import torch

from torchcad._base.checksum import as_words, sum_of_rows


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("length", [1, 2, 3, 5, 64])
def test_words_hold_every_byte_once_at_any_alignment(dtype, start, length):
    values = torch.arange(70).to(dtype)[start : start + length]
    parts = as_words(values)
    assert torch.cat([x.view(torch.uint8) for x in parts]).equal(values.view(torch.uint8))
    assert sum(map(len, parts)) <= values.nbytes // 4 + 6


def test_batches_with_equal_column_totals_get_other_sums():
    first, second = torch.tensor([[1.0, 1], [0, 0]]), torch.tensor([[1.0, 0], [0, 1]])
    assert sum_of_rows(first) != sum_of_rows(second)
    assert sum_of_rows(second.flip(0)) == sum_of_rows(second[:1]) + sum_of_rows(second[1:])
    assert sum_of_rows(first * torch.nan) == sum_of_rows(-(first * torch.nan))
