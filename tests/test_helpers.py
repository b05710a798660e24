"""A rank's threads."""

import sys
import threading

import pytest

from hpcopt.team import Team
from tests.support.launch import run


def test_parts_run_at_once_and_come_back_in_order():
    meeting = threading.Barrier(4, timeout=20)
    assert Team(4).map(lambda part: (meeting.wait(), 2 * part)[1], range(4)) == [0, 2, 4, 6]


def test_each_part_runs_once_even_when_all_helpers_are_busy():
    team, calls = Team(3), []
    for _ in range(200):
        team.parallel(lambda outer: team.map(lambda inner: calls.append((outer, inner)), range(5)))
    assert sorted(calls) == [(outer, inner) for outer in range(3) for inner in range(5) for _ in range(200)]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_is_raised_once_the_other_parts_have_ended(failing):
    failed, ended = threading.Event(), []

    def task(part):
        if part == failing:
            failed.set()
            raise KeyError(part)
        ended.append(failed.wait(20))

    with pytest.raises(KeyError):
        Team(3).parallel(task)
    assert ended == [True, True]


def test_a_forked_child_has_threads_of_its_own_and_both_can_exit():
    code = """
import os, threading
from hpcopt.team import Team
meet = lambda meeting: Team(2).parallel(lambda _: meeting.wait())
meet(threading.Barrier(2))
child = os.fork()
print(sorted(meet(threading.Barrier(2, timeout=10))), end="")
assert not child or os.waitpid(child, 0)[1] == 0
"""
    assert run([sys.executable, "-c", code], timeout=30).stdout == "[0, 1][0, 1]"
