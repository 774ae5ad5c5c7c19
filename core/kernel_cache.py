"""Keeping compiled kernels between processes, for as long as their sources stay the same.

A kernel's machine code holds the kernels and constants that it uses from other files, but Numba's
cache notices a change only in the kernel's own. So each cache file is named for a digest of that
module and of all of ours that it imports, however indirectly. The sources come from their loaders.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.abc import InspectLoader
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any, cast

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_OURS = "m2msched."
# Parsing would add a tenth of a second to every start. The linter allows no relative import.
_IMPORT = re.compile(r"^ *(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """A cache that loads machine code without loading the compiler.

    Numba's own first loads its whole compiler, and SciPy's BLAS, which takes half a second.
    Machine code needs only the runtime. The compiler loads itself if there is work for it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def compile_cached(function: Callable[..., Any], **options: object) -> object:
    """Numba's dispatcher for `function`. Where nothing can be written, each process compiles."""
    name = function.__qualname__
    function.__qualname__ = f"{name}.{sources_digest(function.__module__)}"  # It names the files.
    compiled = njit(**options)(function)
    with suppress(RuntimeError):  # Numba found no folder to write in.
        compiled._cache = _QuickCache(function)
    function.__qualname__ = compiled.__qualname__ = name
    return compiled


@cache
def sources_digest(module: str) -> str:
    """A digest of the text of `module`, and of every module of ours that it depends on."""
    texts = [_source(name) for name in sorted(dependencies(module))]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def dependencies(module: str) -> set[str]:
    """`module`, and the modules of ours that it imports, directly or through others."""
    found = set()
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += _imports(name)
    return found


@cache
def _imports(module: str) -> list[str]:
    """The modules of ours that `module` itself imports, anywhere in its text."""
    names: list[str] = []
    for package, imported in _IMPORT.findall(_source(module)):
        words = re.findall(r"[\w.]+", imported)
        if package:  # What `from` imports may be a module, or a name within one.
            names.append(package)
            names += [f"{package}.{word}" for word in words]
        else:
            names += words
    return [name for name in names if name.startswith(_OURS) and _find(name)]


@cache
def _source(module: str) -> str:
    """The text of `module`, or nothing if it has none."""
    spec = _find(module)
    if spec is None:
        return ""
    return cast(InspectLoader, spec.loader).get_source(spec.name) or ""


def _find(module: str) -> ModuleSpec | None:
    """Like `importlib.util.find_spec`, but it imports nothing, since we are within an import."""
    if module in sys.modules:
        return sys.modules[module].__spec__
    parent = _find(module.rpartition(".")[0]) if "." in module else None
    folders = parent and parent.submodule_search_locations
    return PathFinder.find_spec(module, folders) if folders else None
