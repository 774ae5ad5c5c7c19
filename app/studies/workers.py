"""Independent jobs on all cores: in this process, and in children that live no longer than it.

Jobs wait in one queue. This process takes from it, and so does a thread for each child, which
sends the job down the child's pipe and waits for the answer. Those threads share the interpreter
with this process's own work, and can be some milliseconds late. So a child whose jobs are short is
sent its next one in advance.

This process works from the start, so a quick study ends before a child is ready and waits for
none. `multiprocessing` will not do: forking is unsafe beside Ray's threads, and spawning runs the
caller's script again. Pickles pass only through the pipes between a process and its own child.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import islice
from queue import SimpleQueue
from typing import IO, Any, TypeVar

from m2msched.actors.kernel_loading import load_kernels_quickly
from m2msched.deploy.machine import usable_cores
from m2msched.text.options import whole_number

Key = TypeVar("Key")
Job = TypeVar("Job")
Reply = TypeVar("Reply")

_MOST_BY_DEFAULT = 16
_MOST_WORKERS = 1024
_SHORT_JOB_SECONDS = 0.5


def worker_count(workers: int | None) -> int:
    """Check `--workers`. By default there is one for each core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, _MOST_WORKERS)
    return min(usable_cores(), _MOST_BY_DEFAULT)


def work_through(
    function: Callable[[Job], Reply],
    jobs: Mapping[Key, Job],
    workers: int,
    on_answer: Callable[[Key, Reply], None],
    shipment: object = None,
) -> None:
    """Apply `function` to every job, in this process and in up to `workers` − 1 children.

    `on_answer` gets each job's key and answer, one call at a time and in any order. The first
    error, here or in a child, ends all the children and is raised. The function, the jobs and the
    answers must be picklable. A `shipment` is sent in the function's place, and unpickles to it.
    """
    waiting = deque(jobs.items())
    lock = threading.Lock()
    # None for each job that is finished, or the error that ended a child's work.
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def take() -> Iterator[tuple[Key, Job]]:
        """Yield jobs until none is left. `popleft` is atomic, so threads need no lock here."""
        with suppress(IndexError):
            while True:
                yield waiting.popleft()

    def finish(key: Key, answer: Reply) -> None:
        with lock:
            on_answer(key, answer)
        outcomes.put(None)

    def attend(child: subprocess.Popen[bytes]) -> None:
        """Feed one child. It gets no job until it has loaded the function and said so."""
        try:
            _tell(child, function if shipment is None else shipment)
            _hear(child)
            sent: deque[Key] = deque()
            in_hand = 1
            while True:
                for key, job in islice(take(), max(in_hand - len(sent), 0)):
                    _tell(child, job)
                    sent.append(key)
                if not sent:
                    return
                asked = time.monotonic()
                finish(sent.popleft(), _hear(child))
                in_hand = 2 if time.monotonic() - asked < _SHORT_JOB_SECONDS else 1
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
            error = outcomes.get()
            if error is not None:
                raise error


def _start() -> subprocess.Popen[bytes]:
    """Start a child that runs `_serve`, and finds the same modules as this process."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # So Ctrl-C reaches only us, and we end the child.
    )


def _stop(child: subprocess.Popen[bytes], attendant: threading.Thread) -> None:
    """End a child, wait for its thread, and close its pipes."""
    child.kill()
    if attendant.is_alive():
        attendant.join()
    with suppress(OSError), child:
        pass  # Leaving the block closes the pipes and reaps the process.


def _send(pipe: IO[bytes], item: object) -> None:
    pipe.write(pickle.dumps(item))
    pipe.flush()


def _tell(child: subprocess.Popen[bytes], question: object) -> None:
    """Send a child one thing. If it has ended, `_hear` will say so."""
    assert child.stdin
    with suppress(BrokenPipeError):
        _send(child.stdin, question)


def _hear(child: subprocess.Popen[bytes]) -> Any:
    """Return a child's next answer, or raise its error."""
    assert child.stdout
    try:
        answer = pickle.load(child.stdout)
    except (EOFError, pickle.UnpicklingError) as error:
        raise ChildProcessError(
            f"a worker process ended with status {child.wait()}, perhaps for want of memory. "
            "Try again with fewer --workers."
        ) from error
    if isinstance(answer, Exception):
        raise answer
    return answer


def _serve() -> None:
    """Be a child: receive the function, and then answer one job at a time."""
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr  # What a user's policy prints must not land among the answers.
    questions: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                questions.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)  # The pipe closes however the parent ends, even in the middle of a job.

    # Imports make many objects and no garbage, so the collector need never walk them.
    gc.disable()
    threading.Thread(target=listen, daemon=True).start()
    function = questions.get()
    load_kernels_quickly()
    gc.freeze()
    gc.enable()

    answer = None  # The first answer only says that this child is ready.
    while True:
        with suppress(BrokenPipeError):
            _send(answers, answer)
        try:
            answer = function(questions.get())
        except Exception as error:
            answer = error


if __name__ == "__main__":
    _serve()
