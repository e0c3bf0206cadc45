"""What a release stored opens with the same results, and its programs give its numbers."""

import pickle
from importlib.metadata import version

import joblib
import pytest
import torch

import torchcad as tc
from torchcad.lightning import ConformalCallback

from . import lightning_models
from .helpers import ROOT
from .released import programs, programs_0_2, programs_0_3, programs_0_4
from .released.programs import detect, outputs

pytestmark = pytest.mark.filterwarnings("ignore::torchcad.ConformalWarning")
FOLDER = ROOT / "tests/fixtures"
RELEASES = {
    "9fefcfb": programs,
    "2c6885b": programs_0_2,
    "4a76f19": programs_0_3,
    "0.4.0": programs_0_4,
}
# Its classifier draws for each batch, and those draws now follow from the batch.
REDRAWN = "9fefcfb/torch_adadetect"
CORRECTED = ("9fefcfb/mc", "9fefcfb/layer_mc", REDRAWN)


def by_path(kind):
    """The programs of all releases, by the path of their files."""
    return {
        f"{release}/{name}": program
        for release, module in RELEASES.items()
        for name, program in getattr(module, kind).items()
    }


DETECTORS, STATEFUL, PICKLED = map(by_path, ("DETECTORS", "STATEFUL", "PICKLED"))
CALLBACKS = [f"{release}/callback" for release in RELEASES]
EXPECTED = {
    f"{release}/{name}": values
    for release in RELEASES
    for name, values in torch.load(FOLDER / release / "expected.pt", weights_only=True).items()
}

# These depend on another library's own pickles or draws, which differ between its versions.
WRITTEN_WITH = {
    ("scikit-learn", "1.9."): (
        "pipeline",
        "pyod",
        "adadetect",
        "forest_weights",
        "sklearn_weights",
        "text_table",
        *("best_default", "best_known", "best_with_a_learner", "bounded_adadetect"),
        *("best_of_a_table", "recalibrated_learner"),
    ),
    ("numpy", "2."): (
        *("protocol", "events", "table_windows", "diagnosis"),
        *("best_calibrated", "event_monitor", "keyed_windows", "events_with_times"),
    ),
    ("pandas", "3."): (
        *(f"index_of_{x}" for x in programs_0_2.INDEXES),
        *("table_windows", "fleet", "best_default", "event_monitor", "keyed_windows"),
        *("table_neighbors", "table_mahalanobis", "table_cells", "best_of_a_table"),
    ),
    ("torch", "2.13."): ("torch_weights", "torch_adadetect"),
}


@pytest.fixture(autouse=True)
def _with_the_same_libraries(request):
    name = request.node.callspec.params["name"].partition("/")[2]
    for (library, start), names in WRITTEN_WITH.items():
        if name in names and not version(library).startswith(start):
            pytest.skip(f"written with {library} {start}x")


def assert_as_released(found, name):
    # Another processor may round a network's float32 sums differently.
    torch.testing.assert_close(found, EXPECTED[name], rtol=1e-4, atol=1e-6)


def unpickle(name):
    return pickle.loads((FOLDER / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", DETECTORS)
def test_stored_detectors_open_and_can_be_stored_again(name, tmp_path):
    program = DETECTORS[name]
    for opened in (tc.load(FOLDER / f"{name}.pt", **program.supplied()), unpickle(name)):
        opened.save(tmp_path / "again.pt")
        again = tc.load(tmp_path / "again.pt", **program.supplied())
        for detector in (pickle.loads(pickle.dumps(opened)), opened, again):
            if name == REDRAWN:
                assert_as_a_new_one(program, detector, name)
            else:
                assert_as_released(program.use(detector), name)


def assert_as_a_new_one(program, opened, name):
    found = program.use(opened)
    torch.manual_seed(0)  # as when it was written
    torch.testing.assert_close(found, program.use(program.make()))
    assert found["selected"].equal(EXPECTED[name]["selected"])


@pytest.mark.parametrize("name", STATEFUL)
def test_stored_states_open(name):
    program = STATEFUL[name]
    fresh = program.make()
    fresh.load_state_dict(torch.load(FOLDER / f"{name}.pt", weights_only=True))
    for opened in (fresh, joblib.load(FOLDER / f"{name}.joblib")):
        assert_as_released(program.use(opened), name)


@pytest.mark.parametrize("name", PICKLED)
def test_other_pickles_open(name):
    make, use = PICKLED[name]
    assert_as_released(use(make()), name)
    assert_as_released(use(unpickle(name)), name)


@pytest.mark.parametrize("name", [x for x in (*DETECTORS, *STATEFUL) if x not in CORRECTED])
def test_seeded_programs_give_the_same_numbers(name):
    program = (DETECTORS | STATEFUL)[name]
    own = program.make()
    (program.use if name in DETECTORS else program.start)(own)
    assert_as_released(program.use(own), name)


@pytest.mark.parametrize("name", CALLBACKS)
def test_the_callbacks_checkpoint_opens(name, tmp_path):
    path, use = FOLDER / f"{name}.ckpt", detect(lightning_models.TEST)
    assert_as_released(use(tc.load(path, module=lightning_models.Model())), name)
    assert_as_released(use(unpickle(name)), name)
    callback = ConformalCallback(estimation=tc.Empirical("randomized"), alpha=0.4, seed=7)
    lightning_models.trainer(tmp_path, callback).predict(
        lightning_models.Model(), lightning_models.loader(lightning_models.TEST), ckpt_path=path
    )
    assert_as_released(outputs(callback.result), name)


@pytest.mark.parametrize("name", CALLBACKS[1:])
def test_a_pickled_callback_opens(name, tmp_path):
    callback = unpickle(name.replace("callback", "whole_callback"))
    callback.calibration_data, callback.alpha = None, 0.4
    lightning_models.trainer(tmp_path, callback).predict(
        callback.detector.models_[0], lightning_models.loader(lightning_models.TEST)
    )
    assert_as_released(outputs(callback.result), name)


@pytest.mark.parametrize("name", CALLBACKS)
def test_a_seeded_callback_gives_the_same_numbers(name, tmp_path):
    callback = ConformalCallback(
        lightning_models.CALIBRATION, estimation=tc.Empirical("randomized"), seed=7
    )
    lightning_models.trainer(tmp_path, callback).fit(
        lightning_models.Model(), lightning_models.loader(lightning_models.TRAIN)
    )
    assert_as_released(detect(lightning_models.TEST)(callback.detector), name)


@pytest.mark.parametrize("name", ["4a76f19/named_callback"])
def test_a_callback_with_named_scores(name, tmp_path):
    path, scores = FOLDER / f"{name}.ckpt", programs_0_3.NAMED_SCORES
    use, batch = detect(lightning_models.TEST), lightning_models.loader(lightning_models.TEST)
    assert_as_released(use(tc.load(path, module=lightning_models.Model(), score=scores)), name)
    assert_as_released(use(unpickle(name)), name)

    restored = ConformalCallback(score=scores, alpha=0.4, seed=7)
    trainer = lightning_models.trainer(tmp_path, restored)
    trainer.predict(lightning_models.Model(), batch, ckpt_path=path)
    assert_as_released(outputs(restored.result), name)

    pickled = unpickle(name.replace("named", "whole_named"))
    pickled.calibration_data, pickled.alpha = None, 0.4
    module = pickled.detector["first"].models_[0]
    lightning_models.trainer(tmp_path, pickled).predict(module, batch)
    assert_as_released(outputs(pickled.result), name)

    torch.manual_seed(0)
    data = lightning_models.loader(lightning_models.CALIBRATION)
    fresh = ConformalCallback(data, score=scores, seed=7)
    lightning_models.trainer(tmp_path, fresh).fit(
        lightning_models.Model(), lightning_models.loader(lightning_models.TRAIN)
    )
    assert_as_released(use(fresh.detector), name)
