import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from .helpers import autoencoder, generator


def rows(n, seed):
    return torch.randn(n, 4, generator=generator(seed))


TRAIN, VALIDATION, CALIBRATION = rows(64, 1), rows(16, 2), rows(99, 3)
TEST = rows(41, 4) + 6 * (torch.arange(41) % 4 == 0)[:, None]


def loader(x, **options):
    return DataLoader(
        TensorDataset(x, torch.zeros(len(x), dtype=torch.int64)), batch_size=16, **options
    )


class Steps:
    def __init__(self, hidden=2):
        super().__init__()
        self.net = nn.Sequential(nn.BatchNorm1d(4), autoencoder(4, hidden))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, index):
        return (self(batch[0]) - batch[0]).square().mean()

    def validation_step(self, batch, index):
        self.log("epoch_number", float(self.current_epoch))  # so that the first epoch is the best

    def test_step(self, batch, index, dataloader_idx=0):
        pass

    def predict_step(self, batch, index, dataloader_idx=0):
        return 0

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Model(Steps, pl.LightningModule):
    pass


def errors(module, x):
    """The module's reconstruction errors, computed without torchcad."""
    with torch.no_grad():
        return (module.eval()(x) - x).square().mean(1)


def trainer(folder, *callbacks, package=pl, **options):
    defaults = {
        "max_epochs": 2,
        "accelerator": "cpu",
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return package.Trainer(default_root_dir=folder, callbacks=list(callbacks), **defaults | options)


class Scaled(Model):
    """Its score is the first feature times ``scale``, which the hooks in ``changes`` set."""

    def __init__(self, **changes):
        super().__init__()
        self.scale = 1.0
        for hook, scale in changes.items():
            setattr(self, hook, lambda *_, scale=scale: setattr(self, "scale", scale))

    def anomaly_score(self, batch):
        return self.scale * batch[0][:, 0]
