"""Started by test_lightning.py. Any failed check, on any rank, ends it with an error."""

import multiprocessing
import sys

import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader

import torchcad
from tests.lightning_models import CALIBRATION, TEST, TRAIN, Model, errors, loader, trainer
from torchcad.lightning import ConformalCallback


class Counting(Model):
    def on_after_batch_transfer(self, batch, index):
        self.seen = getattr(self, "seen", set())
        if self.trainer.predicting:
            self.seen |= set(batch[0][:, 0].tolist())
        return batch


def main(strategy, folder):
    score = (lambda m, b: (m(b[0]) - b[0]).square().mean(1)) if strategy == "ddp_fork" else None
    model, callback = Counting(), ConformalCallback(loader(CALIBRATION[:7]), score=score, alpha=0.6)
    run = trainer(folder, callback, strategy=strategy, devices=2)
    run.fit(model, loader(TRAIN))
    calibration = callback.detector.layer_.calibration_scores
    torch.testing.assert_close(calibration, errors(model, CALIBRATION[:7]).sort().values)
    if strategy == "ddp":
        scored = model.seen & set(CALIBRATION[:, 0].tolist())  # the rest are made-up samples
        assert scored == set(CALIBRATION[run.global_rank : 7 : 2, 0].tolist())
        assert torch.equal(run.strategy.broadcast(calibration), calibration)
    loaded = torchcad.load(callback.checkpoint_path, module=Counting(), score=score)
    assert torch.equal(loaded.compute_p_values(TEST), callback.detector.compute_p_values(TEST))
    if strategy == "ddp_spawn":
        # Nearly all of a spawned worker's time goes into imports. A fork server imports once, and
        # its workers still get the trainer by pickle and share no memory with this process.
        multiprocessing.set_forkserver_preload(["tests.lightning_models", "torchcad.lightning"])
        run = trainer(folder, callback, strategy=DDPStrategy(start_method="forkserver"), devices=2)
    for stage, x in ((run.predict, TEST), (run.test, TEST[:-2])):
        stage(model, loader(x))
        torch.testing.assert_close(callback.result.scores, errors(model, x))
        assert torch.equal(callback.result.selected, loaded.select(x, 0.6))
        assert callback.result.selected.any()
    if strategy == "ddp":
        batches = [(x, x) for x in TEST.split(9)]
        run.test(model, DataLoader(batches, batch_size=None))
        torch.testing.assert_close(callback.result.scores, errors(model, TEST))
        alone = trainer(
            folder, callback, strategy=strategy, devices=2, use_distributed_sampler=False
        )
        for own in (TEST, TEST.tensor_split([10])[run.global_rank]):
            alone.predict(model, loader(own))
            torch.testing.assert_close(callback.result.scores, errors(model, TEST))
        check_hooks_and_combined_loaders(folder)
    print("all checks ran")


class Rescaled(Model):
    scale = 1

    def on_test_start(self):
        self.scale = 50

    def anomaly_score(self, batch):
        return self.scale * batch[0][:, 0]


def check_hooks_and_combined_loaders(folder):
    callback, parts = ConformalCallback(loader(CALIBRATION), alpha=0.6), (TEST, TEST[:7])
    run = trainer(folder, callback, strategy="ddp", devices=2)
    run.test(Rescaled(), CombinedLoader([loader(x) for x in parts], "max_size_cycle"))
    for result, x in zip(callback.result, parts, strict=True):
        assert torch.equal(result.scores, 50 * x[:, 0])
        assert torch.equal(result.calibration_scores, 50 * CALIBRATION[:, 0].sort().values)


if __name__ == "__main__":
    for name in sys.argv[1].split(","):
        main(name, f"{sys.argv[2]}/{name}")
