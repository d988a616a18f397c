"""Letting several fits share each read of X.

A step that reads X is a coroutine, which awaits an answer to its request. One fit is simply run. Several
are advanced in turn, on the calling thread, and their requests of one kind are served in one call.
"""

import types
from collections.abc import Callable, Coroutine, Generator, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from .errors import ScorethinError

R = TypeVar("R")
T = TypeVar("T")

Job: TypeAlias = Coroutine[Any, Any, T]
# Answers each of several requests, or gives the error that is its own.
Server: TypeAlias = Callable[[list[R]], Sequence[T | ScorethinError]]
_Requests: TypeAlias = list[tuple[Server[Any, Any], Any]]


@types.coroutine
def _exchange(requests: _Requests) -> Generator[_Requests, list[Any], list[Any]]:
    return (yield requests)


def caught(call: Callable[..., T], *arguments: Any) -> T | ScorethinError:
    try:
        return call(*arguments)
    except ScorethinError as error:
        return error


def raised(answer: T | ScorethinError) -> T:
    if isinstance(answer, ScorethinError):
        raise answer
    return answer


async def ask(server: Server[R, T], request: R) -> T:
    answer: T = raised((await _exchange([(server, request)]))[0])
    return answer


async def attempts(jobs: Iterable[Job[T]]) -> list[T | ScorethinError]:
    """Each job's result, or the error that ended it."""
    running = dict(enumerate(jobs))
    results: dict[int, T | ScorethinError] = {}
    replies: dict[int, Any] = dict.fromkeys(running)
    while True:
        asked = {}
        for k, reply in replies.items():
            try:
                asked[k] = running[k].send(reply)
            except StopIteration as done:
                results[k] = done.value
            except ScorethinError as error:
                results[k] = error
        if not asked:
            return [results[k] for k in running]
        answers = iter(await _exchange([request for own in asked.values() for request in own]))
        replies = {k: [next(answers) for _ in own] for k, own in asked.items()}


async def together(jobs: Iterable[Job[T]]) -> list[T]:
    """Each job's result. The first error is raised."""
    return [raised(result) for result in await attempts(jobs)]


def serve(requests: _Requests) -> list[Any]:
    """Call each server once, with all that is asked of it."""
    if len(requests) == 1:  # As for every single fit.
        found = caught(requests[0][0], [requests[0][1]])
        return [found if isinstance(found, ScorethinError) else found[0]]
    places: dict[Server[Any, Any], list[int]] = {}
    for k, (server, _) in enumerate(requests):
        places.setdefault(server, []).append(k)
    answers: list[Any] = [None] * len(requests)
    for server, own in places.items():
        found = caught(server, [requests[k][1] for k in own])
        for place, k in enumerate(own):
            answers[k] = found if isinstance(found, ScorethinError) else found[place]
    return answers


def run(job: Job[T]) -> T:
    answers = None
    while True:
        try:
            requests = job.send(answers)
        except StopIteration as done:
            result: T = done.value
            return result
        answers = serve(requests)
