"""Find defects in photographs of a brick wall, with an autoencoder and no labelled defect.

Needs scikit-image and matplotlib. Writes anomaly_maps.png.
"""

import torch
from matplotlib import pyplot
from textures import tiles, with_defects
from torch import nn

from torchcad import ConformalMap, ReconstructionError, plots

torch.manual_seed(0)
generator = torch.Generator().manual_seed(0)

autoencoder = nn.Sequential(
    nn.Conv2d(1, 16, 8, stride=4, padding=2),
    nn.ReLU(),
    nn.Conv2d(16, 4, 4, stride=2, padding=1),
    nn.ConvTranspose2d(4, 16, 4, stride=2, padding=1),
    nn.ReLU(),
    nn.ConvTranspose2d(16, 1, 8, stride=4, padding=2),
)
errors = ReconstructionError(autoencoder, map_dims=2)
optimizer = torch.optim.Adam(errors.parameters(), lr=0.005)
for batch in tiles("brick", 2400, generator, training=True).split(8):
    optimizer.zero_grad()
    errors(batch).mean().backward()
    optimizer.step()
errors.eval().requires_grad_(False)

maps = ConformalMap(tolerated=10)
for batch in tiles("brick", 500, generator).split(100):
    maps.update(errors(batch))

normal = tiles("brick", 500, generator)
flawed, defects = with_defects(tiles("brick", 200, generator), generator)
false_alarms = maps.mask(errors(normal), alpha=0.05).sum((1, 2)) > maps.tolerated
found = (maps.mask(errors(flawed), alpha=0.05) & defects[:, 0]).sum((1, 2)) > maps.tolerated
print(f"Normal tiles flagged: {false_alarms.double().mean():.3f} (alpha is 0.05)")
print(f"Defects found: {found.double().mean():.3f}")

shown = torch.cat([normal[:1], flawed[:3]])
figure, axes = pyplot.subplots(2, 4, figsize=(12, 5), layout="compressed")
for image, p_values, (top, bottom) in zip(shown, maps(errors(shown)), axes.T, strict=True):
    top.imshow(image[0], cmap="gray")
    top.set(xticks=[], yticks=[])
    plots.plot_map(image, p_values, alpha=0.05, ax=bottom)
axes[0, 0].set_title("normal")
for ax in axes[0, 1:]:
    ax.set_title("planted defect")
figure.savefig("anomaly_maps.png", dpi=80)
