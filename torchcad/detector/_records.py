"""A detector as the record that a file holds."""

from .. import weighting
from .._base.types import Record
from .._format.encoding import Encoder, Parts
from .._format.files import FORMAT_VERSION
from .._run.batching import RunOptions
from ..adapters import AutoencoderDetector, ReconstructionError, TorchDetector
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
