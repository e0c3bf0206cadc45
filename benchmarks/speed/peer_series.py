"""nonconform's side of cases_series.py."""

from nonconform import martingales, monitoring
from peer_detector import FirstColumn


def _jumper():
    alarms = martingales.AlarmConfig(restarted_ville_threshold=100)
    return martingales.SimpleJumperMartingale(alarm_config=alarms)


def monitor_samples(calibration, samples):
    options = {"martingale": _jumper(), "score_polarity": "higher_is_anomalous", "seed": 0}
    monitor = monitoring.ExchangeabilityMonitor(FirstColumn(), **options).fit(calibration)
    rows = list(samples)
    monitor.prime(calibration)
    return lambda: [monitor.update(row).triggered_alarms for row in rows]


def monitor_scores(calibration, scores):
    ranks = monitoring.SequentialRankConformalizer(seed=0).prime_many(calibration)
    martingale, values = _jumper(), scores.tolist()
    return lambda: [martingale.update(ranks.update(value)).triggered_alarms for value in values]


WORKS = {"monitor_samples": monitor_samples, "monitor_scores": monitor_scores}
