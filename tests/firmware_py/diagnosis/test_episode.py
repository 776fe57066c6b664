import numpy as np

from firmware_py.diagnosis.episode import Episode
from tools.evaluate.trace import runs_of


def alarms(scores, held=True):
    episode = Episode(held)
    return runs_of(np.array([episode.observe(score) or episode.standing for score in scores]))


def test_a_score_that_hovers_about_its_limit_is_one_alarm():
    scores = np.exp(0.3 * np.random.default_rng(0).normal(size=1000))
    assert len(alarms(scores)) == 1 and len(alarms(scores, held=False)) > 30


def test_a_fault_that_comes_and_goes_soon_stops_raising_new_alarms():
    assert len(alarms(([2] * 20 + [0.2] * 20) * 20)) == 3


def test_an_alarm_ends_promptly_and_a_later_fault_is_a_new_one():
    assert alarms(([2] * 20 + [0.2] * 100) * 2) == [slice(2, 22), slice(122, 142)]
