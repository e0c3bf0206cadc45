"""Tiles of real photographs, with planted defects.

The photographs of brick, grass and gravel ship in scikit-image, and come from CC0Textures (CC0).
Tiles are cut at independent random places, which makes those of one half exchangeable.
"""

import math

import torch
from skimage import data, io

SIZE = 64


def tiles(texture, count, generator, *, training=False):
    """Shape ``(count, 1, SIZE, SIZE)``, in [0, 1]. Training tiles share no pixel with others."""
    photograph = torch.from_numpy(getattr(data, texture)()) / 255
    half = photograph.chunk(2, dim=1)[0 if training else 1]
    windows = half.unfold(0, SIZE, 1).unfold(1, SIZE, 1)
    rows, columns = (torch.randint(n, (count,), generator=generator) for n in windows.shape[:2])
    return windows[rows, columns][:, None]


def with_defects(images, generator):
    """A stain or a scratch on each image, dark or bright, faint or plain. Also returns masks."""
    y, x, angle, kind, shade, opacity = torch.rand(6, len(images), 1, 1, 1, generator=generator)
    down = torch.arange(SIZE)[:, None] - (12 + y * (SIZE - 24))
    right = torch.arange(SIZE) - (12 + x * (SIZE - 24))
    cos, sin = (angle * math.pi).cos(), (angle * math.pi).sin()
    along, across = right * cos + down * sin, down * cos - right * sin
    length, width = torch.where(kind < 0.5, 8, 16), torch.where(kind < 0.5, 5, 1.5)
    masks = (along / length) ** 2 + (across / width) ** 2 <= 1
    return images.lerp(shade.round(), masks * (0.5 + opacity / 2)), masks


def write(folder, images):
    folder.mkdir(parents=True)
    for index, image in enumerate((255 * images[:, 0]).round().byte().numpy()):
        io.imsave(folder / f"{index:04}.png", image, check_contrast=False)


def write_folders(root, texture, *, normal, good, defective, seed=0):
    """The folders that anomalib's ``Folder`` reads. Returns its arguments.

    anomalib splits its validation images off ``normal``, so all come from the same half here.
    """
    generator = torch.Generator().manual_seed(seed)
    flawed, masks = with_defects(tiles(texture, defective, generator), generator)
    folders = {
        "normal_dir": tiles(texture, normal, generator),
        "normal_test_dir": tiles(texture, good, generator),
        "abnormal_dir": flawed,
        "mask_dir": masks,
    }
    for name, images in folders.items():
        write(root / name, images)
    return {"name": texture, "root": root, **{name: name for name in folders}}
