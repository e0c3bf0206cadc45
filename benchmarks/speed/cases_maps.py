"""What ConformalMap costs, beside one comparison of every pixel with a number."""

from functools import partial

import torch

from torchcad import ConformalMap


def maps(run):
    module = ConformalMap().calibrate(torch.randn(200, 256, 256, device=run.device))
    threshold = float(module.threshold(0.05))
    for dtype in (torch.float32, torch.float16):
        for count in (1, 32) if run.quick else (1, 8, 32, 256):
            batch = torch.randn(count, 256, 256).to(run.device, dtype)
            ours, bare = run.time(
                partial(module.mask, batch, 0.05), partial(torch.gt, batch, threshold), repeats=41
            )
            work = f"`mask`, {count} × 256 × 256, {str(dtype).removeprefix('torch.')}"
            run.within(work, ours, "one comparison", bare, 2)
    batch = torch.randn(32, 256, 256, device=run.device)
    ours, bare = run.time(partial(module, batch), partial(torch.gt, batch, threshold))
    run.within("p-values of pixels, 32 × 256 × 256", ours, "one comparison", bare)


CASES = {"maps": maps}
