"""The definitions as slow, literal loops, in exact fractions wherever a boundary decides."""

import math
from fractions import Fraction


def exact(alpha):
    return Fraction(str(alpha))


def p_values(calibration, scores, calibration_weights=None, weights=None, draws=None):
    w = [Fraction(x) for x in calibration_weights or [1] * len(calibration)]
    v = [Fraction(x) for x in weights or [1] * len(scores)]
    u = [Fraction(x) for x in draws or [1] * len(scores)]
    result = []
    for t, own, draw in zip(scores, v, u, strict=True):
        above = sum(weight for s, weight in zip(calibration, w, strict=True) if s > t)
        tied = sum(weight for s, weight in zip(calibration, w, strict=True) if s == t)
        result.append((above + draw * (tied + own)) / (sum(w) + own))
    return result


def floats(values):
    return [float(value) for value in values]


def bh(p, level):
    m = len(p)
    k = max((k for k, value in enumerate(sorted(p), 1) if value <= level * k / m), default=0)
    return [k > 0 and value <= level * k / m for value in p]


def storey(p, level, n):
    cut = Fraction(math.ceil((n + 1) / 2), n + 1)
    return bh(p, level * len(p) * (1 - cut) / (1 + sum(value >= cut for value in p)))


def wcs(calibration, scores, w, v, level, pruning_draws, tie_draws=None):
    """One run of BH for each test point, then pruning."""
    m, w, v = len(scores), [Fraction(x) for x in w], [Fraction(x) for x in v]

    def counts(a, b):
        return a >= b if tie_draws is None else a > b

    mass = [sum(x for s, x in zip(calibration, w, strict=True) if counts(s, t)) for t in scores]
    p = p_values(calibration, scores, w, v, tie_draws)
    sizes = {}
    for j in range(m):
        auxiliary = [
            0 if k == j else (mass[k] + v[j] * counts(scores[j], scores[k])) / (sum(w) + v[j])
            for k in range(m)
        ]
        size = sum(bh(auxiliary, level))
        if p[j] <= level * size / m:
            sizes[j] = Fraction(pruning_draws[j]) * size
    r = max(r for r in range(m + 1) if sum(size <= r for size in sizes.values()) >= r)
    return [j in sizes and sizes[j] <= r for j in range(m)]


def e_values(calibration, scores, level):
    n, m = len(calibration), len(scores)
    for cut in sorted({*calibration, *scores}):
        false, found = sum(s >= cut for s in calibration), sum(t >= cut for t in scores)
        if found and Fraction(m * false, n * found) <= level:
            return [(n + 1) * (t >= cut) / (1 + false) for t in scores]
    return [0.0] * m


def sequential_p_values(scores, history, draws):
    return [
        float(p_values([*history, *scores[:t]], [scores[t]], draws=[draws[t]])[0])
        for t in range(len(scores))
    ]


def power_path(p, epsilon):
    path = [1.0]
    for value in p:
        path.append(path[-1] * epsilon * value ** (epsilon - 1))
    return path


def mixture_path(p, epsilons):
    paths = [power_path(p, epsilon) for epsilon in epsilons]
    return [sum(values) / len(values) for values in zip(*paths, strict=True)]


def jumper_path(p, jump):
    capital, path = dict.fromkeys((-1, 0, 1), 1 / 3), [1.0]
    for value in p:
        capital = {
            slope: ((1 - jump) * own + jump * path[-1] / 3) * (1 + slope * (value - 0.5))
            for slope, own in capital.items()
        }
        path.append(sum(capital.values()))
    return path


def plugin_path(p, bins):
    seen, path = [], [1.0]
    for value in p:
        own = min(int(value * bins), bins - 1)
        path.append(path[-1] * bins * (1 + seen.count(own)) / (bins + len(seen)))
        seen.append(own)
    return path


def statistics(path):
    """The martingale, restarted martingale, CUSUM and Shiryaev-Roberts from M[0], M[1], ..."""
    steps = range(1, len(path))
    return [
        path[1:],
        [
            path[t] * sum(1 / (s * (s + 1) * path[s - 1]) for s in range(1, t + 1)) + 1 / (t + 1)
            for t in steps
        ],
        [path[t] / min(path[:t]) for t in steps],
        [path[t] * sum(1 / value for value in path[:t]) for t in steps],
    ]
