"""Two shortcuts with which a Ray actor loads its compiled kernels in about half the time.

Each actor is a new process, and loads the same few kernels from Numba's cache. On a small network
that is more work than the protocol itself. Much of it serves only the compiler, which an actor does
not run, since the kernels were compiled before it started.

Both shortcuts reach into Numba, so they are taken only in the processes that are ours, and never in
a user's. If Numba no longer has these parts, they do nothing.
"""

import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType, SimpleNamespace


def load_kernels_quickly() -> None:
    """Take both shortcuts for the rest of this process."""
    from llvmlite.binding import ffi
    from numba.core import environment

    # Numba sends a profiling event before and after each of its thousands of calls into LLVM.
    with suppress(AttributeError):
        ffi.lib._lock._cblist.clear()

    # For each array function that a kernel calls, Numba imports the module that implemented it.
    # It wants only that module's globals, which machine code never reads.
    environment.importlib = SimpleNamespace(import_module=_module_or_blank)


def _module_or_blank(name: str) -> ModuleType:
    """Import a module, but give a blank for one of Numba's array modules that is not yet loaded."""
    if name.startswith("numba.np.") and name not in sys.modules:
        return ModuleType(name)
    return import_module(name)
