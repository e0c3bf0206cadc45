"""A detector as the record that a file holds."""

from collections.abc import Iterator
from contextlib import contextmanager

from .. import weighting
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._format.encoding import Encoder, Parts, without_device
from .._format.files import FORMAT_VERSION, write_record
from .._format.modules import plain_attributes, uncompiled
from .._run.batching import RunOptions
from .._run.lockstep import in_lockstep
from .._run.scoring import FunctionScorer, Scorer
from .._run.sharded import gather_weights
from ..adapters import AutoencoderDetector, ForecastDetector, ReconstructionError, TorchDetector
from ..adapters._features import KnownNeighborsDetector, MahalanobisDetector, NeighborsDetector
from ..adapters._hooked import HookedDetector
from ..adapters._signature import signature_of
from ..distributed._collectives import agreement, own_rank
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from ..scoring import ESTIMATIONS, resolve_estimation
from ..weighting._estimators import ForestWeightEstimator, LogisticWeightEstimator
from ._fit import Fit
from ._sharded import ShardedState
from ._state import FittedState

# These names, and their classes' argument names, are part of the format.
PARTS: Parts = ESTIMATIONS | {
    kind.__name__: kind
    for kind in (
        *(AutoencoderDetector, HookedDetector, ReconstructionError, TorchDetector),
        *(ForecastDetector, KnownNeighborsDetector, MahalanobisDetector, NeighborsDetector),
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


def encode_record(kind: str, state: Record, arguments: Record, encode: Encoder) -> Record:
    # The state comes first, so that the caller's module receives the trained weights.
    return {
        "version": FORMAT_VERSION,
        "kind": kind,
        "state": encode(state),
        "arguments": encode(arguments),
        "modules": encode.modules,
    }


def record_of(
    state: FittedState,
    options: RunOptions,
    signatures: Record | None = None,
    encode: Encoder | None = None,
) -> Record:
    """Several detectors that are given one ``encode`` store a module that they share once."""
    state.guard.check()
    fit, setup = state.fit, state.fit.setup
    learned = fit.to_record() | {"draws": dict(state.seeds.used)}
    if setup.estimation is not None:  # a subclass counts as its base
        setup = setup._replace(estimation=resolve_estimation(setup.estimation))
    # The model that was passed is the caller's, and may have been changed since the fit.
    learned["members"] = [
        own | {"is_reversed": member.is_reversed}
        for own, member in zip(learned["members"], fit.scorer.members, strict=True)
    ]
    arguments = without_device(setup._asdict()) | options._asdict()
    encode = encode or Encoder(PARTS)
    encode.attributes |= _plain_state(fit)
    record = encode_record("ConformalDetector", learned, arguments, encode)
    if signatures is None:
        with supplied_code(fit) as scorers:
            signatures = {name: signature_of(x, fit.schema) for name, x in scorers.items()}
    return record | {"signatures": signatures}


def _plain_state(fit: Fit) -> dict[int, Record]:
    """What the modules hold outside their ``state_dict``, such as a centre that ``train`` set."""
    if not fit.scorer.members[0].is_network:
        return {}
    template = fit.setup.scorer(trained=False).model if fit.owns_models else None
    models = (uncompiled(member.model) for member in fit.scorer.members)
    return {id(model): plain_attributes(model, template) for model in models}


@contextmanager
def supplied_code(fit: Fit) -> Iterator[dict[str, Scorer]]:
    """The functions that depend on code which the caller supplies again on loading."""
    scorers: dict[str, Scorer] = {}
    first, last, weigher = fit.scorer.members[0], fit.scorer.members[-1], fit.setup.weight_estimator
    if first.is_network:
        scorers["score"] = first
        # The others are copies of the supplied module, and so would share the first one's extras.
        if last is not first:
            scorers["last model"] = last
    params = {} if weigher is None else weigher.get_params()
    names = [name for name in params if name.rpartition("__")[2] in ("features", "fn")]
    if weigher is None or not any(callable(params[name]) for name in names):
        yield scorers
        return
    with weigher.embedding() as embed:
        yield scorers | {"weights": FunctionScorer(embed, first.device, may_draw=True)}


def save_state(state: FittedState, options: RunOptions, path: FilePath) -> None:
    if isinstance(state, ShardedState):
        _save_sharded(state, options, path)
    else:
        write_record(record_of(state, options), path)


def _save_sharded(state: ShardedState, options: RunOptions, path: FilePath) -> None:
    """Rank 0 writes. No rank returns before the file is there."""
    scorer, encode = state.fit.scorer, Encoder(PARTS)
    with agreement(scorer.device, None):
        state.guard.check()
    with in_lockstep(scorer, scorer.modules()) as lockstep:
        signatures = {"score": signature_of(lockstep, state.fit.schema)}
    encode.gathered = gather_weights(scorer.modules())
    with agreement(scorer.device, None):
        if own_rank(None) == 0:
            write_record(record_of(state, options, signatures, encode), path)


def warn_of_overrides(detector: object, base: type) -> None:
    """A file holds no code, so a subclass comes back as ``base``."""
    kind = type(detector)
    names = ("score_samples", "compute_p_values", "compute_p_value", "select", "detect")
    if own := [x for x in names if hasattr(base, x) and getattr(kind, x) is not getattr(base, x)]:
        warn(
            f"{kind.__name__} will load as a plain {base.__name__}, without its own "
            f"{', '.join(own)}. To keep them, store it with pickle."
        )
