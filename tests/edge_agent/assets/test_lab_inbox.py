"""A lab result counts once, by whichever road it comes and whenever the agent restarts."""

import pytest

from edge_agent.assets.lab_inbox import LabInbox
from edge_agent.site.lab import ReferenceConfig

DATED = ReferenceConfig(tag="lab", sampled_at="at")
UNDATED = ReferenceConfig(tag="lab", delay=2)


def counted(lab, polls, restart=False, commands=lambda time: ()):
    """Each result's value and when it was drawn. A poll is (value, drawn), or None if it failed."""
    inbox, results = LabInbox(lab, 1.0), []
    for time, poll in enumerate(polls):
        for each in commands(time):
            inbox.offer(*each)
        inbox.read(time, dict(zip(("lab", "at"), poll or (), strict=False)))
        if restart:
            saved, inbox = inbox.snapshot(), LabInbox(lab, 1.0)
            inbox.restore(saved)
        results += [(each.value, time - each.age_steps) for each in inbox.drain(time)[0]]
    return results


restarts = pytest.mark.parametrize("restart", [False, True])


@restarts
def test_a_held_result_counts_once_through_failed_polls(restart):
    polls = [(5, 0), (5, 0), None, None, (5, 0), (6, 3), (6, 3), (6, 6)]
    assert counted(DATED, polls, restart) == [(5, 0), (6, 3), (6, 6)]
    assert counted(UNDATED, polls, restart) == [(5, -2), (6, 3)]


@restarts
@pytest.mark.parametrize("lab", [DATED, UNDATED])
def test_results_by_command_do_not_make_the_registers_new_again(lab, restart):
    results = counted(lab, [(5, 0)] * 40, restart, lambda time: [(100 + time, time)] * (time > 0))
    assert [value for value, _ in results].count(5) == 1 and len(results) == 40


@restarts
def test_a_poll_between_the_writing_of_a_value_and_of_its_time_counts_for_nothing(restart):
    assert counted(DATED, [(5, 0), (5, 0), (6, 0), (6, 2), (6, 2)], restart) == [(5, 0), (6, 2)]


@restarts
def test_a_value_that_is_typed_again_for_the_same_sample_counts(restart):
    assert counted(DATED, [(50, 0), (50, 0), (5, 0), (5, 0), (5, 0)], restart) == [(50, 0), (5, 0)]


def test_one_result_in_the_register_and_by_command_counts_once():
    assert counted(DATED, [None, (5, 0), (5, 0)], commands=lambda time: [(5, 0)]) == [(5, 0)]


def test_a_checkpoint_of_the_first_release_knows_what_the_register_held():
    before, after = LabInbox(UNDATED, 1.0), LabInbox(UNDATED, 1.0)
    before.read(0, {"lab": 5})
    before.drain(0)
    after.restore(after.snapshot() | {"recent_samples": before.snapshot()["recent_samples"]})
    after.read(9, {"lab": 5})
    assert after.drain(9) == ([], [])
