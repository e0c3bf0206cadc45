"""The one way from samples to decisions, under every estimator and the Lightning callback.

``fit`` trains candidates, ``calibrate`` makes members of them, ``evaluate`` scores a batch with
the members, and ``decide`` selects.
"""

from .calibrating import append, calibrate
from .deciding import decide, detect, detect_scores, p_values
from .evaluating import Evaluation, evaluate, score_rows
from .fitting import fit
from .frozen import Frozen, Model
from .inputs import Inputs, Name
from .members import Candidate, Member, State
from .pooled import Adaptive, Pooled
from .results import BestOfResult, ConformalResult
from .runners import Share, line_up
from .setup import Setup, setup_of
from .sharded import runner_for

__all__ = ["append", "calibrate", "decide", "detect", "detect_scores", "evaluate", "fit"]
__all__ += ["line_up", "p_values", "runner_for", "score_rows", "setup_of"]
__all__ += ["Adaptive", "Candidate", "Frozen", "Member", "Model", "Pooled", "State"]
__all__ += ["BestOfResult", "ConformalResult", "Evaluation", "Inputs", "Name", "Setup", "Share"]
