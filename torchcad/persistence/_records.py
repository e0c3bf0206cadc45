"""What is saved of each kind of detector."""

from __future__ import annotations

import os
from dataclasses import asdict
from typing import Any

from .._seeds import Streams
from ..adapters._detectors import adapt
from ..adapters._schema import Schema
from ..detector import AdaDetect, ConformalDetector
from ..functional._numerics import to_device
from ..layer import ConformalLayer
from ..resampling._ensemble import Ensemble
from ._canary import canary_scores, check_canary
from ._encoding import KEYWORDS, Decoder, Encoder
from ._files import FORMAT_VERSION, RECORD_KEY, read_file, write_atomically


def record_of(detector: ConformalDetector | AdaDetect) -> dict[str, Any]:
    state: dict[str, Any]
    if isinstance(detector, AdaDetect):
        detector._check_fitted()
        kind, schema, streams = "AdaDetect", detector._schema, detector._streams
        state = {"reference": detector.reference_, "calibration": detector.calibration_}
    else:
        evidence = detector._fitted()
        evidence.ensemble.check_unchanged()
        kind, schema, streams = "ConformalDetector", evidence.schema, evidence.streams
        state = {
            "members": [member.learned() for member in evidence.ensemble.members],
            "folds": evidence.ensemble.folds,
            "layer": evidence.layer.state_dict(),
            "embedded": getattr(evidence, "embedded", None),
        }
    encode = Encoder()
    # The state comes first, so that the caller's module receives the trained weights.
    return {
        "version": FORMAT_VERSION,
        "kind": kind,
        "state": encode(state | {"schema": asdict(schema), "draws": streams.used}),
        "arguments": encode(detector.get_params(deep=False)),
        "modules": encode.modules,
    }


def save(detector: ConformalDetector | AdaDetect, path: str | os.PathLike[str]) -> None:
    record = record_of(detector)
    if isinstance(detector, ConformalDetector):
        evidence = detector._fitted()
        record["canary"] = canary_scores(evidence.ensemble.members[0], evidence.schema)
    write_atomically({RECORD_KEY: record}, path)


def load(
    path: str | os.PathLike[str],
    *,
    module: Any = None,
    score: Any = None,
    trust: bool = False,
    device: Any = None,
    **supplied: Any,
) -> Any:
    """Load a detector written by ``detector.save`` or ``ConformalCallback``.

    The file holds no code, so whatever was code is supplied again by keyword. One that is missing
    is an error that names it.

    Args:
        path: The file.
        module: A module of the saved architecture, on any device. It receives the saved weights.
        score: The score function, if the detector had one.
        trust: Allow unpickling, which scikit-learn, PyOD and custom models need. A pickle can run
            any code.
        device: Where to run; by default where ``module`` is.
        **supplied: ``error``, ``train``, ``features``, ``fn``, ``weight_module``, ``datamodule``.

    Returns:
        The ``ConformalDetector`` or ``AdaDetect``, ready to select.
    """
    if unknown := sorted(supplied.keys() - set(KEYWORDS)):
        raise TypeError(f"load got unknown keywords {unknown}, expected some of {KEYWORDS}")
    content = read_file(path)
    record = content[RECORD_KEY]
    decode = Decoder(record["modules"], supplied | {"module": module, "score": score}, trust)
    state, arguments = decode(record["state"]), decode(record["arguments"])
    schema, streams = Schema(**state["schema"]), Streams(arguments["seed"], state["draws"])
    if record["kind"] == "AdaDetect":
        with decode.weights_loaded():
            adaptive = AdaDetect(**arguments)
        if device is not None and module is not None:
            module.to(device)
        adaptive.reference_, adaptive.calibration_ = state["reference"], state["calibration"]
        adaptive._schema, adaptive._streams = schema, streams
        return adaptive

    detector = ConformalDetector(**arguments | {"device": device})
    template = adapt(detector.detector, detector.score_polarity, device, trained=False)
    layer = ConformalLayer(detector.estimation).to(template.device)
    layer.load_state_dict(state["layer"])
    members = [template.with_learned(**learned) for learned in state["members"]]
    folds = None if state["folds"] is None else to_device(state["folds"], template.device)
    if "state_dict" in content and hasattr(module, "on_load_checkpoint"):
        module.on_load_checkpoint(content)
    with decode.weights_loaded():
        check_canary(record.get("canary"), members[0], schema)
        ensemble = Ensemble(members, detector.aggregation, folds)
        detector._adopt(ensemble, layer, schema, streams, state["embedded"])
    detector._owns_models = True
    return detector
