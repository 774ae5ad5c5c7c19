"""`.m2msched.json`: which command wrote each file of a folder, and what the file held then.

It is how a command tells its own earlier, unedited output from anything else. Losing it loses
nothing: the files are then moved aside instead of replaced.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from m2msched.storage.files import write_text

FORMAT = 1
MANIFEST = ".m2msched.json"

# What may stand beside a result.json from version 0.1, which wrote no manifest.
_UNLISTED = {
    "run": ("convergence.png", "frames.msgpack", "checkpoint.*", "trace.txt", "trace.mmd"),
    "simulate": ("latency.csv",),
    "compare": ("comparison.csv", "comparison.png", "latency.csv"),
    "sweep": ("sweep.csv", "sweep.png", "latency.csv", "subcarriers.csv"),
    "track": ("blocks.csv", "timeline.png"),
    "overhead": ("overhead.csv", "overhead.png"),
    "trace": ("trace.txt", "trace.mmd"),
    "paper": ("claims.csv", "[01][0-9]-*.csv", "[01][0-9]-*.png"),
}


class ManifestEntry(NamedTuple):
    """One file of a folder."""

    command: str
    """The command that wrote it."""
    belongs_to: str
    """The main file of its set. When that one is replaced, this one is stale."""
    named: bool
    """Whether the user chose its name."""
    sha256: str | None
    """Its `checksum` when it was written."""


def checksum(path: Path) -> str | None:
    """The SHA-256 of a plain file that can be read, and None for anything else."""
    if path.is_symlink() or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:
        return None


def read_manifest(folder: Path) -> dict[str, ManifestEntry] | None:
    """The listed files that are still there. None for a damaged manifest, or a newer one."""
    try:
        stored = json.loads((folder / MANIFEST).read_bytes())
        if stored["format"] != FORMAT:
            return None
        entries = {name: ManifestEntry(**entry) for name, entry in stored["files"].items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
    if not all(isinstance(entry.belongs_to, str) for entry in entries.values()):
        return None
    present = {path.name for path in folder.iterdir()}
    return {name: entry for name, entry in entries.items() if name in present}


def write_manifest(folder: Path, entries: Mapping[str, ManifestEntry]) -> None:
    """Replace a folder's manifest."""
    files = {name: entries[name]._asdict() for name in sorted(entries)}
    write_text(folder / MANIFEST, json.dumps({"format": FORMAT, "files": files}, indent=1) + "\n")


def unlisted_companions(record: Path) -> set[str]:
    """The files that go with a result of ours for which no manifest vouches."""
    if record.name != "result.json" or not record.is_file():
        return set()
    try:
        stored = json.loads(record.read_bytes())
        if not {"format", "version", "options"} <= stored.keys():
            return set()
        patterns = ("report.html", *_UNLISTED.get(stored["command"], ()))
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return set()
    return {path.name for pattern in patterns for path in record.parent.glob(pattern)}
