"""A detector as the record that a file holds."""

from .. import weighting
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._format.encoding import Encoder, Parts, without_device
from .._format.files import FORMAT_VERSION, write_record
from .._format.modules import learned_attributes, uncompiled
from .._run.batching import RunOptions
from ..adapters import AutoencoderDetector, ReconstructionError, TorchDetector
from ..adapters._canary import Subject, signature_of, subject_of
from ..adapters._description import describe
from ..adapters._hooked import HookedDetector
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from ..scoring import ESTIMATIONS, resolve_estimation
from ..weighting._estimators import ForestWeightEstimator, LogisticWeightEstimator
from ._state import FittedState

# These names, and their classes' argument names, are part of the format.
PARTS: Parts = ESTIMATIONS | {
    kind.__name__: kind
    for kind in (
        *(AutoencoderDetector, HookedDetector, ReconstructionError, TorchDetector),
        *(CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split),
        *(weighting.FrozenWeights, weighting.RobustWeightEstimator),
        *(weighting.BootstrapBaggedWeightEstimator, ForestWeightEstimator, weighting.KnownWeights),
        *(
            LogisticWeightEstimator,
            weighting.SklearnWeightEstimator,
            weighting.TorchWeightEstimator,
        ),
    )
}


def encode_record(
    kind: str, state: Record, arguments: Record, attributes: dict[int, Record] | None = None
) -> Record:
    encode = Encoder(PARTS, attributes)
    # The state comes first, so that the caller's module receives the trained weights.
    return {
        "version": FORMAT_VERSION,
        "kind": kind,
        "state": encode(state),
        "arguments": encode(arguments),
        "modules": encode.modules,
    }


def record_of(state: FittedState, options: RunOptions, signatures: Record | None = None) -> Record:
    setup, learned = state.setup, state.to_record()
    if setup.estimation is not None:  # a subclass counts as its base
        setup = setup._replace(estimation=resolve_estimation(setup.estimation))
    # The model that was passed is the caller's, and may have been changed since the fit.
    learned["members"] = [
        own | {"is_reversed": member.is_reversed}
        for own, member in zip(learned["members"], state.scorer.members, strict=True)
    ]
    arguments = without_device(setup._asdict()) | options._asdict()
    record = encode_record("ConformalDetector", learned, arguments, _plain_state(state))
    if signatures is None:
        signatures = {name: signature_of(x) for name, x in subjects_of(state).items()}
    return record | {"signatures": signatures}


def _plain_state(state: FittedState) -> dict[int, Record]:
    """What the score reads outside the ``state_dict``, such as a centre that ``train`` assigned."""
    if not (first := state.scorer.members[0]).is_network:
        return {}
    subject = subject_of(first, state.schema)
    names = describe(subject.roots, subject.methods).attributes_of("module")
    template = state.setup.scorer(trained=False).model if state.owns_models else None
    return {
        id(uncompiled(member.model)): learned_attributes(member.model, names, template)
        for member in state.scorer.members
    }


def subjects_of(state: FittedState) -> dict[str, Subject]:
    """The functions that depend on code which the caller supplies again on loading."""
    subjects, first, weigher = {}, state.scorer.members[0], state.setup.weight_estimator
    if first.is_network:
        subjects["score"] = subject_of(first, state.schema)
        # The others are copies of the supplied module, and so would share the first one's extras.
        if (last := state.scorer.members[-1]) is not first:
            subjects["last model"] = subject_of(last, state.schema)
    if weigher is not None:
        functions = {
            name: value
            for name, value in weigher.get_params().items()
            if name.rpartition("__")[2] in ("features", "fn") and callable(value)
        }
        if functions:
            subjects["weights"] = Subject(weigher.embedding, first.device, state.schema, functions)
    return subjects


def save_state(state: FittedState, options: RunOptions, path: FilePath) -> None:
    write_record(record_of(state, options), path)


def warn_of_overrides(detector: object, base: type) -> None:
    """A file holds no code, so a subclass comes back as ``base``."""
    kind = type(detector)
    names = ("score_samples", "compute_p_values", "compute_p_value", "select", "detect")
    if own := [x for x in names if hasattr(base, x) and getattr(kind, x) is not getattr(base, x)]:
        warn(
            f"{kind.__name__} will load as a plain {base.__name__}, without its own "
            f"{', '.join(own)}. To keep them, store it with pickle."
        )
