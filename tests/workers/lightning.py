"""Started by test_lightning.py. Any failed check, on any rank, ends it with an error."""

import sys

import torch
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
        assert model.seen == set(CALIBRATION[run.global_rank : 7 : 2, 0].tolist())
        assert torch.equal(run.strategy.broadcast(calibration), calibration)
    loaded = torchcad.load(callback.checkpoint_path, module=Counting(), score=score)
    assert torch.equal(loaded.compute_p_values(TEST), callback.detector.compute_p_values(TEST))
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
    print("all checks ran")


if __name__ == "__main__":
    main(*sys.argv[1:])
