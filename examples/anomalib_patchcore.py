"""PatchCore with thresholds from normal images alone. Needs anomalib.

The backbone is untrained, so that nothing is downloaded. In real use, leave out pre_trained=False.
"""

import tempfile
from pathlib import Path

import torch
from anomalib.data import Folder
from anomalib.engine import Engine
from anomalib.models import Patchcore
from textures import SIZE, write_folders

from torchcad.anomalib import ConformalPostProcessor

torch.manual_seed(0)
with tempfile.TemporaryDirectory() as root:
    folders = write_folders(Path(root), "brick", normal=400, good=300, defective=100)
    data = Folder(**folders, val_split_mode="from_train", seed=0, num_workers=0)
    model = Patchcore(
        backbone="resnet18",
        layers=["layer2"],
        pre_trained=False,
        pre_processor=Patchcore.configure_pre_processor((SIZE, SIZE)),
        post_processor=ConformalPostProcessor(alpha=0.01),
        visualizer=False,
    )
    engine = Engine(default_root_dir=root, enable_progress_bar=False)
    engine.fit(model, datamodule=data)
    batches = engine.predict(model, datamodule=data)

flagged = torch.cat([batch.pred_label for batch in batches]).double()
is_defect = torch.cat([batch.gt_label for batch in batches])
print(f"Normal tiles flagged: {flagged[~is_defect].mean():.3f} (alpha is 0.01)")
print(f"Defects found: {flagged[is_defect].mean():.3f}")
