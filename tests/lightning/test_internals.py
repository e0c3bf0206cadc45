"""What torchcad assumes of Lightning. If one of these fails, Lightning has changed inside:
mend torchcad/_base/lightning_internals.py, the one file that reads its private attributes.
"""

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from torch.utils.data import BatchSampler, DistributedSampler

from torchcad._base import lightning_internals as internals
from torchcad.adapters._hooked import TRANSFER_HOOKS, overrides

from ..lightning_models import TEST, Steps, loader, trainer
from .marks import QUIET

pytestmark = [*QUIET, pytest.mark.parametrize("package", [pl, pytorch_lightning])]


def model(package, **methods):
    return type("Model", (Steps, package.LightningModule), methods)()


def test_the_samplers_that_lightning_wraps(package, tmp_path):
    (run := trainer(tmp_path, package=package)).predict(model(package), loader(TEST))
    wrapper = run.predict_dataloaders.batch_sampler
    assert type(wrapper) is not BatchSampler
    assert type(internals.unwrap_batch_sampler(wrapper)) is BatchSampler
    own = [3, 1, 2]
    wrapped = package.trainer.connectors.data_connector.DistributedSamplerWrapper(own, 2, 0)
    assert internals.unwrap_distributed_sampler(wrapped) is own
    assert internals.unwrap_distributed_sampler(plain := DistributedSampler(own, 2, 0)) is plain


@pytest.mark.parametrize("pulls", [False, True])
def test_a_running_loop(package, pulls, tmp_path):
    def on_test_start(self):
        loop = self.trainer.test_loop
        assert internals.combined_loader(loop) is combined
        assert internals.combination_mode(loop) == "max_size"
        assert internals.step_pulls_batches(loop) == pulls
        internals.watch_fetches(loop, seen.append)

    class Unsized:
        def __iter__(self):
            return iter(torch.arange(3))

    seen, combined = [], package.utilities.CombinedLoader({"a": Unsized()}, "max_size")
    step = (
        {"test_step": lambda self, dataloader_iter: next(dataloader_iter) and None} if pulls else {}
    )
    run = trainer(tmp_path, package=package)
    assert internals.combined_loader(run.test_loop) is None
    run.test(model(package, on_test_start=on_test_start, **step), combined)
    assert seen == [({"a": n}, n, 0) for n in range(3)]


def test_the_datamodule_of_a_run(package, tmp_path):
    data = type("Data", (package.LightningDataModule,), {"predict_dataloader": lambda _: [TEST]})()
    (run := trainer(tmp_path, package=package)).predict(model(package), datamodule=data)
    assert internals.active_datamodule(run) is data
    run.predict(model(package), loader(TEST))
    assert internals.active_datamodule(run) is None


def test_the_name_of_the_hyperparameters(package):
    class Configured(package.LightningModule):
        def __init__(self, config):
            super().__init__()
            self.save_hyperparameters(config)

    assert internals.hparams_name(Configured({"width": 3})) == "config"


def test_lightnings_own_hooks_are_told_from_the_users(package):
    for kind in (package.LightningModule, package.LightningDataModule):
        assert hasattr(kind(), "prepare_data_per_node")
        for hook in TRANSFER_HOOKS:
            assert hasattr(kind, hook) and not overrides(kind(), hook)
            assert overrides(type("Own", (kind,), {hook: lambda *_: None})(), hook)
