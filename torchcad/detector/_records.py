"""A detector as the record that a file holds."""

from .. import weighting
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._format.encoding import Encoder, Parts
from .._format.files import FORMAT_VERSION, write_record
from .._run.batching import RunOptions
from ..adapters import AutoencoderDetector, ReconstructionError, TorchDetector
from ..adapters._canary import canary_scores
from ..adapters._hooked import HookedDetector
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from ..scoring import ESTIMATIONS
from ..weighting._estimators import ForestWeightEstimator, LogisticWeightEstimator
from ._state import FittedState

# These names, and their classes' argument names, are part of the format.
PARTS: Parts = ESTIMATIONS | {
    kind.__name__: kind
    for kind in (
        *(AutoencoderDetector, HookedDetector, ReconstructionError, TorchDetector),
        *(CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split),
        *(weighting.BootstrapBaggedWeightEstimator, ForestWeightEstimator, weighting.KnownWeights),
        *(
            LogisticWeightEstimator,
            weighting.SklearnWeightEstimator,
            weighting.TorchWeightEstimator,
        ),
    )
}


def encode_record(kind: str, state: Record, arguments: Record) -> Record:
    encode = Encoder(PARTS)
    # The state comes first, so that the caller's module receives the trained weights.
    return {
        "version": FORMAT_VERSION,
        "kind": kind,
        "state": encode(state),
        "arguments": encode(arguments),
        "modules": encode.modules,
    }


def record_of(state: FittedState, options: RunOptions) -> Record:
    arguments = state.setup._asdict() | options._asdict()
    return encode_record("ConformalDetector", state.to_record(), arguments)


def save_state(state: FittedState, options: RunOptions, path: FilePath) -> None:
    record = record_of(state, options)
    record["canary"] = canary_scores(state.scorer.members[0], state.schema)
    write_record(record, path)


def warn_of_overrides(detector: object, base: type) -> None:
    """A file holds no code, so a subclass comes back as ``base``."""
    kind = type(detector)
    names = ("score_samples", "compute_p_values", "compute_p_value", "select", "detect")
    if own := [x for x in names if hasattr(base, x) and getattr(kind, x) is not getattr(base, x)]:
        warn(
            f"{kind.__name__} will load as a plain {base.__name__}, without its own "
            f"{', '.join(own)}. To keep them, store it with pickle."
        )
