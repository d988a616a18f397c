"""Jobs that run together share their requests, and keep their own errors."""

import pytest

from scorethin import InputError
from scorethin._base.batches import ask, attempts, run, together


def recorder(calls):
    def double(requests):
        calls.append(list(requests))
        return [InputError(f"{k} is odd") if k % 2 else 2 * k for k in requests]

    return double


async def total(server, *requests):
    return sum([await ask(server, request) for request in requests])


def test_each_round_is_one_call_also_for_jobs_within_jobs():
    server = recorder(calls := [])
    inner = together([total(server, 6), total(server, 8, 10)])
    assert run(together([total(server, 2, 4, 0), inner])) == [12, [12, 36]]
    assert calls == [[2, 6, 8], [4, 10], [0]]


def test_a_failed_job_lets_the_others_finish():
    server = recorder(calls := [])
    failed, finished = run(attempts([total(server, 1, 2), total(server, 2, 4)]))
    assert (str(failed), finished, calls) == ("1 is odd", 12, [[1, 2], [4]])
    with pytest.raises(InputError, match="3 is odd"):
        run(together([total(server, 2), total(server, 3)]))


def test_an_interrupted_pass_ends_every_job():
    def interrupt(requests):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(attempts([total(interrupt, 1), total(interrupt, 2)]))
