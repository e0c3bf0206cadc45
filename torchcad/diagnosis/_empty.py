"""The warning about an empty selection."""

from ..layer._standing import Owner, Standing
from ._cures import CURES
from ._evidence import explanation, find_obstacle


def why_empty(standing: Standing, owner: Owner) -> str | None:
    """None if chance explains the batch's high scores."""
    if (obstacle := find_obstacle(standing)) is None:
        return None
    return f"Nothing was selected. {explanation(obstacle, standing, owner)}"


def why_none_chosen(name: str, standing: Standing, n_alone: int, owner: Owner) -> str | None:
    """Of a ``BestOf``, by its candidate with the most evidence. That alone selects ``n_alone``."""
    if (obstacle := find_obstacle(standing)) is None:
        return None
    if n_alone:
        price = price_of_choosing(name, n_alone, standing.n_looks)
        return f"Nothing was selected, though {price} {CURES[owner].for_resolution}"
    text = explanation(obstacle, standing, owner)
    return f"Nothing was selected. This is what the candidate {name!r} shows. {text}"


def price_of_choosing(name: str, n_alone: int, n_candidates: int) -> str:
    return (
        f"the candidate {name!r} alone would select {n_alone:,} rows. The batch holds anomalies, "
        f"but the choice among {n_candidates} candidates takes a random draw to stay exact, and "
        "that sometimes drops them all."
    )
