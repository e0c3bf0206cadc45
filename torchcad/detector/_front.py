"""What the three estimators have in common: they hold arguments, and the engine's state."""

from abc import ABC, abstractmethod

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from typing_extensions import Self

from .._base.checks import check_integer
from .._base.settings import snapshot
from .._base.types import Device, Record
from .._engine import Candidate, Model, Setup, State
from .._format.encoding import Encoder
from .._run.batching import RunOptions


class Front(BaseEstimator, ABC):  # type: ignore[misc]
    _state: State | None = None
    _how_to_fit: str

    @property
    def state_(self) -> State:
        """All that the fit produced. Its contents are private."""
        if self._state is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted: {self._how_to_fit}")
        return self._state

    @state_.setter
    def state_(self, state: State) -> None:
        self._state = state

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def _with_params(self, params: Record) -> Self:
        """Any but those of ``RunOptions`` undo a fit."""
        super().set_params(**params)
        if set(params) - set(RunOptions._fields):
            self._state = None
        return self

    def _options(self) -> RunOptions:
        if self.batch_size is not None:
            check_integer(self.batch_size, "batch_size")
        return RunOptions(self.batch_size, getattr(self, "n_jobs", None), self.progress)

    @abstractmethod
    def _record(self, encode: Encoder, signatures: Record | None) -> Record:
        """What a file holds. ``signatures`` are given if they are known already."""

    def _candidate(self, device: Device, seed: int | None, *, trained: bool) -> Candidate:
        raise TypeError(f"a {type(self).__name__} cannot be a candidate: list its models instead")


# Other modules reach the methods above through these, which keeps them out of the public API.


def options_of(estimator: Front) -> RunOptions:
    return estimator._options()  # noqa: SLF001


def record_of(estimator: Front, encode: Encoder, signatures: Record | None = None) -> Record:
    """Estimators that are given one ``encode`` store a module that they share once."""
    return estimator._record(encode, signatures)  # noqa: SLF001


def candidate_of(model: object, device: Device, seed: int | None, *, trained: bool) -> Candidate:
    """For an entry of ``BestOf``'s candidates, as it stands if it is taken for ``trained``."""
    if isinstance(model, Front):
        return model._candidate(device, seed, trained=trained)  # noqa: SLF001
    return model_of(Setup(snapshot(model), device=device, seed=seed), trained=trained)


def model_of(setup: Setup, *, trained: bool) -> Model:
    return Model.as_it_stands(setup) if trained else Model.untrained(setup, may_be_trained=True)
