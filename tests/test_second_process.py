"""Work that is shared with a second process comes out as if one had done it."""

import os
import sys
import time

import pytest

from bayes_barolo import _second_process
from bayes_barolo._second_process import shared_with_a_process


@pytest.mark.parametrize("forks", [True, False] if sys.platform == "linux" else [False])
def test_the_second_process_takes_its_share_once_it_has_started(forks, monkeypatch):
    monkeypatch.setattr(_second_process, "FORKS", forks)
    with shared_with_a_process(lambda task: (2 * task, os.getpid()), wanted=True) as apply:
        for _ in range(1 if forks else 600):
            doubled, processes = zip(*apply([1, 2]))
            assert doubled == (2, 4)
            if processes[1] != os.getpid():
                break
            time.sleep(0.05)
    assert processes[0] == os.getpid() != processes[1]


def test_if_the_second_process_dies_the_first_does_its_work():
    first = os.getpid()
    with shared_with_a_process(lambda task: task if os.getpid() == first else os._exit(1), wanted=True) as apply:
        assert [apply([1, 2]), apply([3, 4])] == [[1, 2], [3, 4]]


def test_an_error_in_the_second_task_is_raised_in_the_first_process():
    with shared_with_a_process(lambda task: 1 / task, wanted=True) as apply, pytest.raises(ZeroDivisionError):
        apply([1, 0])
