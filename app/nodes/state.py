"""What a node remembers from one run to the next, in the folder that `--state` names.

Each node has one JSON file there, so nodes on one machine can share the folder. The file is
replaced whole, and is on the disk before the node tells anybody of the change. A running node locks
its file against a second program.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ValidationError

from m2msched.core.errors import InputError
from m2msched.core.scenario import SERVER
from m2msched.nodes.ledger import Block, Claim
from m2msched.storage.files import PathLike, check_format, make_folder, read_json, write_text
from m2msched.text.problems import quoted

FORMAT = 1

_REMEDY = (
    "Restore it. If you remove it instead, first take the aggregators off the air, "
    "since it says which subcarriers they hold."
)


class NodeState(BaseModel):
    """What both kinds of file start with."""

    format: Literal[1] = 1
    network: str
    node: str


class ServerMemory(NodeState):
    """The AS's file, which holds its ledger."""

    plan_id: str | None
    """That of the last plan that it confirmed to any MA."""
    claims: dict[str, Claim]

    @classmethod
    def empty(cls, network: str) -> "ServerMemory":
        """Make the state of a server that has confirmed nothing."""
        return cls(network=network, node=SERVER, plan_id=None, claims={})


class AggregatorMemory(NodeState):
    """An MA's file."""

    ready_for: str | None
    """The id of the last plan that it was ready for."""
    block: Block | None
    """The subcarriers that it holds."""
    plan: dict[str, Any] | None
    """The last result that was confirmed, for the gateway to use after a restart."""

    @classmethod
    def empty(cls, network: str, name: str) -> "AggregatorMemory":
        """Make the state of an MA that holds nothing."""
        return cls(network=network, node=name, ready_for=None, block=None, plan=None)


_State = TypeVar("_State", bound=NodeState)


class Store(Generic[_State]):
    """A node's state. With no `path` it is kept in memory alone."""

    def __init__(self, state: _State, path: Path | None = None) -> None:
        self.state = state
        self._path = path

    def save(self, **changes: Any) -> None:
        """Change some fields, and return only when a power cut could not undo that."""
        state = self.state.model_copy(update=changes).model_copy(deep=True)
        if self._path is not None:
            write_text(self._path, state.model_dump_json() + "\n")
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)  # The new name is not on the disk until its folder is.
            finally:
                os.close(folder)
        self.state = state


@contextmanager
def open_store(folder: PathLike | None, empty: _State) -> Iterator[Store[_State] | None]:
    """Lock and read a node's file, or give None if there is no folder.

    Args:
        folder: What `--state` names. It is made if need be.
        empty: The state to start from if there is no file. It says whose the file must be.

    Raises:
        InputError: The file is damaged, is another node's, or is in use.
    """
    if folder is None:
        yield None
        return
    stem = SERVER if empty.node == SERVER else f"aggregator-{quote(empty.node, safe='')}"
    path = make_folder(folder) / f"{stem}.json"
    with _locked(path):
        store = Store(read_state(path, empty), path)
        store.save()  # A disk that cannot be written should fail now, and not amid a handover.
        yield store


def read_state(path: Path, empty: _State) -> _State:
    """Read a node's file, or give `empty` if there is none."""
    if not os.path.lexists(path):
        return empty
    record = read_json(path, _REMEDY, fault="damaged: not valid JSON")
    if not isinstance(record, dict) or type(record.get("format")) is not int:
        raise InputError(f"{path}: damaged: it has no format. {_REMEDY}")
    check_format(path, record["format"], FORMAT)
    try:
        state = type(empty).model_validate_json(json.dumps(record), strict=True)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = quoted(".".join(map(str, first["loc"])))
        raise InputError(
            f"{path}: damaged at {place}: {first['msg'].lower()}. {_REMEDY}"
        ) from error
    if (state.network, state.node) != (empty.network, empty.node):
        raise InputError(
            f"{path}: is the state of {quoted(state.node)} in the network {quoted(state.network)}, "
            f"and this is {quoted(empty.node)} in {quoted(empty.network)}. Give another --state."
        )
    return state


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock beside the file, which ends with this process however that ends."""
    if os.name != "posix":
        raise InputError(
            "--state: needs the file locks of Linux or macOS, which this system lacks."
        )
    import fcntl  # Here, so that a node with no state also runs on Windows.

    try:
        lock = path.with_suffix(".lock").open("a+", errors="replace")
    except OSError as error:
        raise InputError(f"--state: cannot write in {path.parent} ({error.strerror}).") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            lock.seek(0)
            raise InputError(
                f"{path}: this node is already running with this --state, as process "
                f"{lock.read(20).strip()}. Wait for it to end, or stop it."
            ) from error
        lock.truncate(0)
        print(os.getpid(), file=lock, flush=True)
        yield
