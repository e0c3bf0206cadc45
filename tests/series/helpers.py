"""Normal series with several kinds of dependence, each with about unit variance."""

import numpy as np
from scipy.signal import lfilter


def autoregressive(rng, steps, phi, noise=None):
    warm_up = int(10 / (1 - phi))
    shocks = (noise or rng.standard_normal)(steps + warm_up)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[warm_up:]


def windowed(rng, steps, length):
    """The mean squared error over overlapping windows, as an autoencoder's score is."""
    totals = np.square(rng.standard_normal(steps + length)).cumsum()
    return (totals[length:] - totals[:-length] - length) / np.sqrt(2 * length)


def season(rng, steps, period):
    return np.sqrt(2) * np.sin(2 * np.pi * (np.arange(steps) / period + rng.random()))


KINDS = {
    "independent": lambda rng, n: rng.standard_normal(n),
    "AR(0.5)": lambda rng, n: autoregressive(rng, n, 0.5),
    "AR(0.95)": lambda rng, n: autoregressive(rng, n, 0.95),
    "windows of 32": lambda rng, n: windowed(rng, n, 32),
    "AR(0.9), heavy tails": lambda rng, n: autoregressive(
        rng, n, 0.9, lambda size: rng.standard_t(4, size) / np.sqrt(2)
    ),
    "noise on a slow drift": lambda rng, n: (
        0.95 * rng.standard_normal(n) + 0.3 * autoregressive(rng, n, 0.99)
    ),
    "season of 288": lambda rng, n: 0.7 * season(rng, n, 288) + 0.7 * autoregressive(rng, n, 0.8),
    "season of 24 on a slow drift": lambda rng, n: (
        0.8 * season(rng, n, 24) + 0.4 * autoregressive(rng, n, 0.99) + 0.4 * rng.standard_normal(n)
    ),
}


def with_episodes(rng, scores, count, height, length=60):
    """``scores`` raised in ``count`` evenly spread stretches, and each step's episode or -1."""
    scores, episodes, spacing = scores.copy(), np.full(len(scores), -1), len(scores) // count
    for episode in range(count):
        start = episode * spacing + rng.integers(spacing // 2)
        scores[start : start + length] += height
        episodes[start : start + length] = episode
    return scores, episodes


def false_and_found(events, episodes):
    """The events that touch no episode, and the episodes that an event touches."""
    touched = [set(episodes[a:b]) - {-1} for a, b in zip(events.start, events.stop, strict=True)]
    return sum(not own for own in touched), len(set().union(*touched))
