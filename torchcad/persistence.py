"""Loading detectors from files, without running code."""

from typing import Any, cast

from torch import nn

from ._base.seeds import SeedSequence
from ._base.types import Device, FilePath, Record
from ._engine import Frozen, Pooled, Setup, State, setup_of
from ._engine.refitting import Refit
from ._format.encoding import KEYWORDS, Decoder
from ._format.files import RECORD_KEY, read_file
from .adapters._side_by_side import naming_candidate
from .adapters._signature import check_signature, signature_from_canary
from .adapters._torch_scorer import ScoreFunction
from .detector import AdaDetect, ConformalDetector
from .detector._best_of import as_best_of
from .detector._records import PARTS, supplied_code

__all__ = ["load"]


def load(
    path: FilePath,
    *,
    module: nn.Module | dict[str, nn.Module] | None = None,
    score: ScoreFunction | dict[str, ScoreFunction] | None = None,
    trust: bool = False,
    device: Device = None,
    **supplied: object,
) -> Any:
    """Load a detector written by ``detector.save`` or ``ConformalCallback``.

    The file holds no code, so whatever was code is supplied again by keyword. One that is missing
    is an error that names it. For a ``BestOf``, a keyword may be a dict by candidate name.

    The module must have the saved names, shapes and layer types. A wrapper such as DDP may be
    added or left out. The module gets back its weights and buffers, its plain tensors and arrays,
    and the numbers that ``fit`` changed. Set any other state before loading.

    A few made-up samples must get their saved scores again. They must agree to 0.01% on the same
    kind of CPU and torch version in full precision, and otherwise to 5%. Random scores are compared
    only on the same kind of device and torch version. A subclass of a detector loads as its base.

    Args:
        path: The file, or an fsspec URL.
        module: A module of the saved architecture, on any device. It receives the saved weights.
            The network of a feature detector may be given as ``module`` or as ``features``.
        score: The score function, if the detector had one.
        trust: Allow unpickling, which scikit-learn, PyOD and custom models need. A pickle can run
            any code.
        device: Where to run; by default where ``module`` is.
        **supplied: ``error``, an error function; ``train``, a training loop, needed only to fit
            again; ``fn``, ``features`` and ``weight_module`` of a weight estimator; and
            ``datamodule``, a Lightning datamodule with transfer hooks.

    Returns:
        The ``ConformalDetector``, ``BestOf`` or ``AdaDetect``, ready to select.
    """
    if unknown := sorted(supplied.keys() - set(KEYWORDS)):
        raise TypeError(f"load got unknown keywords {unknown}, expected some of {KEYWORDS}")
    content = read_file(path)
    record = content[RECORD_KEY]
    supplied |= {"module": module, "score": score}
    if "state_dict" in content:
        _run_lightning_hooks(content, module, supplied.get("datamodule"))
    decode = Decoder(PARTS, record["modules"], supplied, trust)
    is_best = record["kind"] == "BestOf"
    records: dict[str | None, Record] = record["candidates"] if is_best else {None: record}
    decoded, detectors, states = {}, {}, {}
    for name, own in records.items():
        decode.candidate = name
        decoded[name] = decode(own["state"]), decode(own["arguments"])
    with decode.weights_loaded():
        for name, own in records.items():
            with naming_candidate(name):
                if own["kind"] == "Refitted":
                    states[name] = _refitted(*decoded[name], device)
                else:
                    detectors[name] = _detector(own, *decoded[name], device)
                    states[name] = detectors[name].state_
    if not is_best:
        return detectors[None]
    arguments = decode(record["arguments"]) | {"device": device}
    seeds = SeedSequence(arguments["seed"], decode(record["state"])["draws"])
    state = State.contest(cast("dict[str, State]", states), seeds, owns_models=True)
    return as_best_of(state, arguments.pop("candidates"), **arguments)


def _detector(
    record: Record, state: Record, arguments: Record, device: Device
) -> AdaDetect | ConformalDetector:
    if record["kind"] == "AdaDetect":
        if device is not None and isinstance(arguments["classifier"], nn.Module):
            arguments["classifier"].to(device)
        return AdaDetect.from_record(state, arguments)
    detector = ConformalDetector(**arguments | {"device": device})
    member = Frozen.from_record(state, setup_of(detector))
    _check_code(member, record)
    detector.state_ = State.of(member, SeedSequence(member.setup.seed, state["draws"]))
    return detector


def _refitted(state: Record, arguments: Record, device: Device) -> State:
    setup = Setup(**arguments | {"device": device})
    return State.of(Pooled.from_record(state, setup, Refit(setup)))


def _check_code(member: Frozen, record: Record) -> None:
    signatures = record.get("signatures")
    if signatures is None:
        signatures = {"score": signature_from_canary(record.get("canary"), member.schema)}
    with supplied_code(member) as scorers:
        for name in scorers.keys() & signatures.keys():
            check_signature(signatures[name], scorers[name], member.schema)


def _run_lightning_hooks(checkpoint: Record, module: object, datamodule: Any) -> None:
    """Hand back the state that the module and the datamodule keep in the callback's file."""
    if hook := getattr(module, "on_load_checkpoint", None):
        hook(checkpoint)
    if (key := type(datamodule).__qualname__) in checkpoint:
        datamodule.load_state_dict(checkpoint[key])
