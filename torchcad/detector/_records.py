"""A detector as the record that a file holds."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .. import weighting
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._engine import Frozen, Member, State
from .._format.encoding import Encoder, Parts, without_device
from .._format.files import FORMAT_VERSION, write_record
from .._format.modules import plain_attributes, uncompiled
from .._run.batching import RunOptions
from .._run.scoring import FunctionScorer, Scorer
from .._run.sharded import gather_weights
from ..adapters import AutoencoderDetector, ForecastDetector, ReconstructionError, TorchDetector
from ..adapters._cells import CellDetector
from ..adapters._features import KnownNeighborsDetector, MahalanobisDetector, NeighborsDetector
from ..adapters._hooked import HookedDetector
from ..adapters._signature import signature_of
from ..distributed._collectives import own_rank
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from ..scoring import ESTIMATIONS, resolve_estimation
from ..weighting._estimators import ForestWeightEstimator, LogisticWeightEstimator
from ._front import Front, record_of

# These names, and their classes' argument names, are part of the format.
PARTS: Parts = ESTIMATIONS | {
    kind.__name__: kind
    for kind in (
        *(AutoencoderDetector, HookedDetector, ReconstructionError, TorchDetector),
        *(ForecastDetector, KnownNeighborsDetector, MahalanobisDetector, NeighborsDetector),
        CellDetector,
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


def frozen_record(
    state: State, options: RunOptions, encode: Encoder, signatures: Record | None
) -> Record:
    member, setup = state.frozen, state.frozen.setup
    member.check_weights()
    learned = member.to_record() | {"draws": dict(state.seeds.used)}
    if setup.estimation is not None:  # a subclass counts as its base
        setup = setup._replace(estimation=resolve_estimation(setup.estimation))
    # The model that was passed is the caller's, and may have been changed since the fit.
    learned["members"] = [
        own | {"is_reversed": scorer.is_reversed}
        for own, scorer in zip(learned["members"], member.scorers(), strict=True)
    ]
    arguments = without_device(setup._asdict()) | options._asdict()
    encode.attributes |= _plain_state(member)
    record = encode_record("ConformalDetector", learned, arguments, encode)
    if signatures is None:
        with supplied_code(member) as scorers:
            signatures = {name: signature_of(x, member.schema) for name, x in scorers.items()}
    return record | {"signatures": signatures}


def refitted_record(member: Member, encode: Encoder) -> Record:
    arguments = without_device(member.setup._asdict())
    return encode_record("Refitted", member.to_record(), arguments, encode)


def _plain_state(member: Frozen) -> dict[int, Record]:
    """What the modules hold outside their ``state_dict``, such as a centre that ``train`` set."""
    if not member.scorers()[0].is_network:
        return {}
    template = member.setup.scorer(trained=False).model if member.owns_models else None
    models = (uncompiled(scorer.model) for scorer in member.scorers())
    return {id(model): plain_attributes(model, template) for model in models}


@contextmanager
def supplied_code(member: Frozen) -> Iterator[dict[str, Scorer]]:
    """The functions that depend on code which the caller supplies again on loading."""
    scorers: dict[str, Scorer] = {}
    first, last, weigher = member.scorers()[0], member.scorers()[-1], member.setup.weight_estimator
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


def save(estimator: Front, base: type, path: FilePath) -> None:
    """``base`` is the class that it will load as."""
    state, encode = estimator.state_, Encoder(PARTS)
    _warn_of_overrides(estimator, base)
    if state.runner.is_alone:
        write_record(record_of(estimator, encode), path)
        return
    # Rank 0 writes a sharded module. No rank returns before the file is there.
    member, runner = state.frozen, state.runner
    with runner.agreement():
        member.check_weights()
    with runner.trying(member.scorer) as running:
        signatures = {"score": signature_of(running, member.schema)}
    encode.gathered = gather_weights(member.scorer.modules())
    with runner.agreement():
        if own_rank(None) == 0:
            write_record(record_of(estimator, encode, signatures), path)


def checkpoint_record(estimator: Front, signature: Record, gathered: dict[int, Tensor]) -> Record:
    """For a caller that has tried the score, and gathered any sharded weights."""
    encode = Encoder(PARTS)
    encode.gathered = gathered
    return record_of(estimator, encode, {"score": signature})


def _warn_of_overrides(detector: object, base: type) -> None:
    """A file holds no code, so a subclass comes back as ``base``."""
    kind = type(detector)
    names = ("score_samples", "compute_p_values", "compute_p_value", "select", "detect")
    if own := [x for x in names if hasattr(base, x) and getattr(kind, x) is not getattr(base, x)]:
        warn(
            f"{kind.__name__} will load as a plain {base.__name__}, without its own "
            f"{', '.join(own)}. To keep them, store it with pickle."
        )
