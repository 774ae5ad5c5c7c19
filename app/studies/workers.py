"""Independent jobs on all cores: in this process, and in children that live no longer than it.

This process works from the start, so a quick study ends before a child is ready and waits for
none. `multiprocessing` will not do: forking is unsafe beside Ray's threads, and spawning runs the
caller's script again. Pickles pass only through the pipes between a process and its own child.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from m2msched.text.options import whole_number

Key = TypeVar("Key")
Job = TypeVar("Job")
Answer = TypeVar("Answer")

_MOST_BY_DEFAULT = 16


def worker_count(workers: int | None) -> int:
    """The option, checked. By default it is one for each core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_BY_DEFAULT)


def work_through(
    function: Callable[[Job], Answer],
    jobs: Mapping[Key, Job],
    workers: int,
    on_answer: Callable[[Key, Answer], None],
) -> None:
    """Call `on_answer` with each job's key and answer, one call at a time, in any order."""
    waiting, lock = deque(jobs.items()), threading.Lock()
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def take() -> Iterator[tuple[Key, Job]]:
        with suppress(IndexError):
            while True:
                yield waiting.popleft()

    def finish(key: Key, answer: Answer) -> None:
        with lock:
            on_answer(key, answer)
        outcomes.put(None)

    def attend(child: subprocess.Popen[bytes]) -> None:
        try:
            _ask(child, function)
            for key, job in take():
                finish(key, _ask(child, job))
        except BaseException as error:
            waiting.clear()
            outcomes.put(error)

    with ExitStack() as children:
        for _ in range(min(workers, len(jobs)) - 1):
            child = _start()
            attendant = threading.Thread(target=attend, args=(child,), daemon=True)
            children.callback(_stop, child, attendant)
            attendant.start()
        for key, job in take():
            finish(key, function(job))
        for _ in jobs:
            if (error := outcomes.get()) is not None:
                raise error


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # So Ctrl-C reaches only us, and we end the child.
    )


def _stop(child: subprocess.Popen[bytes], attendant: threading.Thread) -> None:
    child.kill()
    if attendant.is_alive():
        attendant.join()
    with suppress(OSError), child:
        pass


def _send(pipe: IO[bytes], item: object) -> None:
    pipe.write(pickle.dumps(item))
    pipe.flush()


def _ask(child: subprocess.Popen[bytes], question: object) -> Any:
    assert child.stdin and child.stdout
    try:
        _send(child.stdin, question)
        answer = pickle.load(child.stdout)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError) as error:
        raise ChildProcessError(
            f"a worker process ended with status {child.wait()}, perhaps for want of memory. "
            "Try again with fewer --workers."
        ) from error
    if isinstance(answer, Exception):
        raise answer
    return answer


def _serve() -> None:
    """A child's life: it is sent the function, and then one job at a time."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    questions: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                questions.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)  # The pipe closes however the parent ends, even in the middle of a job.

    threading.Thread(target=listen, daemon=True).start()
    function, answer = questions.get(), None
    while True:
        with suppress(BrokenPipeError):
            _send(answers, answer)
        try:
            answer = function(questions.get())
        except Exception as error:
            answer = error


if __name__ == "__main__":
    _serve()
