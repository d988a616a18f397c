"""Running jobs side by side, so that one pass answers a request from each."""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

R = TypeVar("R")
T = TypeVar("T")


class Lockstep(Generic[R]):
    """Each job has a thread, which waits in `ask` until every job has asked or ended."""

    def __init__(self, answer: Callable[[list[R]], Sequence[Any]]) -> None:
        self._answer = answer
        self._messages: queue.SimpleQueue[tuple[R, Future[Any]] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._unanswered: set[Future[Any]] = set()
        self._closed = False

    def ask(self, request: R) -> Any:
        reply: Future[Any] = Future()
        with self._lock:
            if self._closed:
                raise CancelledError
            self._unanswered.add(reply)
        self._messages.put((request, reply))
        return reply.result()

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        with ThreadPoolExecutor(len(jobs), "scorethin-job") as pool:
            try:
                results = [pool.submit(job) for job in jobs]
                for result in results:
                    result.add_done_callback(lambda _: self._messages.put(None))
                self._serve(len(jobs))
            finally:  # After an error or Ctrl-C, no job may be left waiting.
                with self._lock:
                    self._closed = True
                    for reply in self._unanswered:
                        reply.cancel()
        return [result.result() for result in results]

    def _serve(self, running: int) -> None:
        while asking := [message for _ in range(running) if (message := self._messages.get())]:
            running = len(asking)
            for (_, reply), answer in zip(asking, self._answer([ask for ask, _ in asking]), strict=True):
                with self._lock:
                    self._unanswered.remove(reply)
                reply.set_result(answer)
