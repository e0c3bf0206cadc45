"""Store the programs' objects and outputs: ``python -m tests.released.write PROGRAMS FOLDER``.

``PROGRAMS`` names a module of this package. Run it once, with the release that is to be recorded.
It never replaces a folder.
"""

import pickle
import shutil
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import joblib
import torch

from torchcad import Empirical
from torchcad.lightning import ConformalCallback

from .. import lightning_models
from .programs import detect


def write(programs, folder):
    folder.mkdir(parents=True)
    expected = {}
    for name, program in programs.DETECTORS.items():
        torch.manual_seed(0)
        detector = program.make()
        program.use(detector)  # what is stored must go on from these draws
        detector.save(folder / f"{name}.pt")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(detector))
        expected[name] = program.use(detector)
    for name, program in programs.STATEFUL.items():
        program.start(own := program.make())
        torch.save(own.state_dict(), folder / f"{name}.pt")
        joblib.dump(own, folder / f"{name}.joblib")
        expected[name] = program.use(own)
    for name, (make, use) in programs.PICKLED.items():
        torch.manual_seed(0)
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(own := make()))
        expected[name] = use(own)

    data, randomized = lightning_models.CALIBRATION, Empirical("randomized")
    expected["callback"] = write_callback(folder, "callback", data, estimation=randomized)
    if scores := getattr(programs, "NAMED_SCORES", None):
        data = lightning_models.loader(data)
        expected["named_callback"] = write_callback(folder, "named_callback", data, score=scores)
    torch.save(expected, folder / "expected.pt")


def write_callback(folder, name, data, **options):
    torch.manual_seed(0)
    callback = ConformalCallback(data, seed=7, **options)
    with tempfile.TemporaryDirectory() as root:
        trainer = lightning_models.trainer(root, callback)
        trainer.fit(lightning_models.Model(), lightning_models.loader(lightning_models.TRAIN))
        shutil.copy(callback.checkpoint_path, folder / f"{name}.ckpt")
    (folder / f"{name}.pkl").write_bytes(pickle.dumps(callback.detector))
    (folder / f"whole_{name}.pkl").write_bytes(pickle.dumps(callback))
    return detect(lightning_models.TEST)(callback.detector)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(import_module(f".{sys.argv[1]}", __package__), Path(sys.argv[2]))
