"""Damaged files, killed saves and remote paths."""

import io
import multiprocessing
import os
import signal
import threading
import zipfile

import fsspec
import pandas as pd
import pytest
import torch

import torchcad as tc
from torchcad._format import storage
from torchcad._format.digest import is_intact, with_checksums
from torchcad._format.files import read_file

from ..helpers import ROOT, assert_equal, autoencoder


@pytest.fixture
def detector():
    return tc.ConformalDetector(autoencoder()).calibrate(torch.randn(20, 4))


def assert_same(left, right):
    assert type(left) is type(right)
    if isinstance(left, dict):
        left, right = list(left.items()), list(right.items())
    if isinstance(left, list | tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(left, right) if torch.is_tensor(left) else left == right


@pytest.mark.parametrize("is_released", [False, True])
def test_no_flipped_bit_changes_what_is_read(is_released, detector, tmp_path):
    path = tmp_path / "file"
    detector.save(path)
    source = ROOT / "tests/fixtures/9fefcfb/bare_module.pt" if is_released else path
    whole, expected, n_refused = source.read_bytes(), read_file(source), 0
    # Every field of one tensor's entry in the directory, and a sample of the whole file.
    entry = whole.rindex(b"PK\1\2", 0, whole.rindex(b"/data/1"))
    flips = [(entry + at, bit) for at in range(46) for bit in (0, 4)]
    for at, bit in flips + [(at, at % 8) for at in range(0, len(whole), 101)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :])
        try:
            found = read_file(path)
        except ValueError as error:
            n_refused += "corrupt" in str(error)
        else:
            assert_same(found, expected)
    assert n_refused > 50


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record["modules"][0]["weights"]["0.bias"].add_(1e-6),
        lambda record: record["state"]["dict"]["layer"]["dict"]["calibration_scores"].mul_(2),
        lambda record: record["arguments"]["dict"].update(score_polarity="higher_is_normal"),
        lambda record: record.pop("signatures"),
        lambda record: record.update(checksums={}),
    ],
)
def test_content_that_changed_inside_a_sound_archive(damage, detector, tmp_path):
    detector.save(path := tmp_path / "file")
    torch.save((content := torch.load(path)) | {"notes": "added later"}, path)
    tc.load(path, module=autoencoder())
    damage(content["torchcad"])
    torch.save(content, path)
    with pytest.raises(ValueError, match="does not match its checksum"):
        tc.load(path, module=autoencoder())


@pytest.mark.filterwarnings("ignore:.*(Sparse|sparse)")
def test_the_checksum_survives_saving_and_tells_values_apart():
    eye = torch.eye(3)
    values = [eye, eye.view(1, 9), eye.bfloat16(), eye.to_sparse(), (2 * eye).to_sparse_csr()]
    values += [eye[:1, 0], eye[0, 0], eye[:0], eye.bool(), (1j * eye).conj(), 1, 1.0, "1", True]
    values += [[[1], 2], [1, [2]], {"a": 1}, {"b": 1}, {"a", "b"}, None, torch.half, b"1"]
    records = [with_checksums({"value": value}) for value in values]
    torch.save(records, buffer := io.BytesIO())
    assert all(map(is_intact, torch.load(io.BytesIO(buffer.getvalue()))))
    assert len({record["checksums"][""] for record in records}) == len(values)


def test_torch_told_to_write_no_crcs(detector, tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        detector.save(tmp_path / "file")
    finally:
        torch.serialization.set_crc32_options(True)
    assert zipfile.ZipFile(tmp_path / "file").testzip() is not None
    loaded = tc.load(tmp_path / "file", module=autoencoder())
    assert_equal(loaded.layer_.calibration_scores, detector.layer_.calibration_scores)


def die(file):
    file.write(b"half")
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_killed_save_keeps_the_previous_file(detector, tmp_path):
    detector.save(path := tmp_path / "file")
    before = path.read_bytes()
    process = multiprocessing.get_context("fork").Process(target=storage.replace, args=(path, die))
    process.start()
    process.join()
    assert path.read_bytes() == before


def test_a_live_save_is_left_alone(detector, tmp_path):
    writes = []

    def write(file):
        writes.append(file.write(b"slow"))
        other = threading.Thread(target=detector.save, args=(tmp_path / "file",))
        other.start()
        other.join()
        assert len(list(tmp_path.iterdir())) == 2

    storage.replace(tmp_path / "file", write)
    assert writes == [4] and (tmp_path / "file").read_bytes() == b"slow"
    assert len(list(tmp_path.iterdir())) == 1


def test_a_file_gets_the_usual_permissions_or_keeps_its_own(detector, tmp_path):
    (usual := tmp_path / "usual").touch()
    detector.save(path := tmp_path / "file")
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o600)
    detector.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_urls(detector, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for url in (f"memory://{tmp_path.name}/a/file", f"file://{tmp_path}/file"):
        detector.save(url)
        loaded = tc.load(url, module=autoencoder())
        assert_equal(loaded.layer_.calibration_scores, detector.layer_.calibration_scores)
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


def test_format_1_with_its_optional_keys_opens():
    """y = x / 2 on columns named by two dates, calibrated on rows (k, k) labelled "1" to "9"."""
    path, module = ROOT / "tests/fixtures/format_1_optional.pt", torch.nn.Linear(2, 2, bias=False)
    assert {"checksums", "signatures"} <= torch.load(path)["torchcad"].keys()
    detector = tc.load(path, module=module)
    x = pd.DataFrame({day: [0, 4.5, 20] for day in pd.date_range("2024-01-01", periods=2)[::-1]})
    assert detector.compute_p_values(x).tolist() == [1, 0.6, 0.1]
    assert list(detector.suspects(2)) == ["9", "8"]
    module.forward = lambda x: x / 3
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=module)
