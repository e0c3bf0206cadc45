"""Keeping ranks together under ``ModelParallelStrategy``, where a forward pass is a collective."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack

from torch import nn

from .._engine import Name, line_up, runner_for
from .._run.scoring import Scorer
from .._run.sharded import before_gathers, is_sharded, reshard, units_of
from ..adapters._scorer import ModelScorer
from ..adapters._signature import Verdict
from ..distributed._collectives import gather_integers, gather_objects
from ._packages import Trainer

_STEP_ENDED = _FOLLOWING = -1  # below the number of any unit


def running(scorers: Mapping[Name, ModelScorer]) -> AbstractContextManager[Scorer]:
    """A context that gives what to score with. With a sharded module, every rank must enter it."""
    return runner_for(list(scorers.values())).trying(line_up(scorers))


def common_verdict(verdict: Verdict, module: nn.Module) -> Verdict:
    """A difference on any rank counts on all, so that all go on to the same forward passes."""
    if not is_sharded([module]):
        return verdict
    return next((other for other in gather_objects(verdict) if other.difference), verdict)


class Steps:
    """Lets a rank that has run out of batches take part in the other ranks' steps.

    A filler batch will not do here, since the caller's step may log or store what it sees. So the
    busy ranks announce each FSDP2 unit that they enter, and the idle ones only gather its weights.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._module, self._device = trainer.lightning_module, trainer.strategy.root_device
        self._units = units_of([self._module])
        self._hooks, self._has_followers = ExitStack(), False

    def anywhere(self, is_so: bool) -> bool:
        return max(self._say(is_so)) > 0

    def announce(self) -> None:
        """This rank has a batch. The idle ranks hear it in :meth:`is_announced`."""
        self._has_followers = min(self._say(True)) == 0

    def is_announced(self) -> bool:
        return self.anywhere(False)

    def begin(self) -> None:
        if self._has_followers:
            self._hooks.enter_context(before_gathers(self._units, self._enter))

    def end(self) -> None:
        self.remove_hooks()
        if self._has_followers:
            self._say(_STEP_ENDED)

    def remove_hooks(self) -> None:
        self._hooks.close()

    def follow(self) -> None:
        """On an idle rank, for the time from :meth:`begin` to :meth:`end` on the others."""
        reshard([self._module])
        while (number := max(self._say(_FOLLOWING))) != _STEP_ENDED:
            self._units[number].unshard()
            self._units[number].reshard()

    def _enter(self, number: int) -> None:
        self._units[number].reshard()  # one that still holds its weights would not gather them
        self._say(number)

    def _say(self, number: int) -> list[int]:
        return [said[0] for said in gather_integers([int(number)], self._device)]
