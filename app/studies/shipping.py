"""Sending a job, with the user's code in it, to a process that may not have the user's files.

A user's exchange or policy is often more than one file: it imports a module that lies beside it, or
on PYTHONPATH. `own_modules` follows the imports, and takes every module that is not an installed
one. Their hash tells a resumed study whether any of them has changed, and `Shipment` carries them
in two ways:

- What the job refers to is pickled whole, as it is now. So a constant that a script has set in
  such a module has that value everywhere.
- The sources go too, for what the other process imports itself: a policy's file is run anew there,
  and a function may import within its body.

Installed packages are not sent, and nor are data files that the code opens.
"""

import ast
import hashlib
import linecache
import os
import pickle
import platform
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple

from m2msched.core.errors import InputError


class OwnModule(NamedTuple):
    """A module of the user's."""

    file: str
    source: bytes
    folders: list[str] | None
    """Where its submodules are, if it is a package."""


def own_modules(files: Iterable[str | None]) -> dict[str, OwnModule]:
    """Return the user's modules that these files import, directly or through others, by name."""
    found: dict[str, OwnModule] = {}
    # A notebook's cell is in no file, but Python keeps its lines.
    pending = [(_text_of(file), "") for file in files if file is not None]
    while pending:
        source, package = pending.pop()
        for name in _imported_names(source, package):
            if name not in found and (module := _own_module(name)) is not None:
                found[name] = module
                is_package = module.folders is not None
                pending.append((module.source, name if is_package else name.rpartition(".")[0]))
    return dict(sorted(found.items()))


def module_hashes(modules: Mapping[str, OwnModule]) -> dict[str, str]:
    """Return the SHA-256 of each module's source."""
    return {name: hashlib.sha256(module.source).hexdigest() for name, module in modules.items()}


def state_digest(given: object, modules: Iterable[str], has_source: bool) -> str:
    """Hash what an object holds beyond its source, as a script or the environment may have set it.

    That is its attributes, the plain ones of its classes, and the CONSTANTS of these `modules`.
    With no source to go by, as in a notebook, its class is hashed whole.
    """
    from numba import cloudpickle

    loaded = [vars(sys.modules[name]) for name in modules if name in sys.modules]
    constants = [each for names in loaded for each in names.items() if each[0].isupper()]
    for kind in type(given).__mro__:
        constants += [each for each in vars(kind).items() if not each[0].startswith("__")]
    plain = [each for each in constants if isinstance(each[1], int | float | str)]
    try:
        state = bytes(cloudpickle.dumps(vars(given) if has_source else given))
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError):
        state = f"{os.getpid()} {id(given)}".encode()  # It equals only itself.
    return hashlib.sha256(repr(plain).encode() + state).hexdigest()


def _text_of(file: str) -> bytes:
    """Return the source that Python knows under a file's name, or none."""
    return "".join(linecache.getlines(file)).encode(errors="replace")


def _imported_names(source: bytes, package: str) -> Iterator[str]:
    """Yield every name that a source may import, wherever it does so, each after its packages."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return  # Importing it will give the error, with its line.
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # A relative import, in a file that is in no package.
                base = resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{alias.name}" for alias in node.names]
    for name in names:
        parts = name.split(".")
        yield from (".".join(parts[:length]) for length in range(1, len(parts) + 1))


def _own_module(name: str) -> OwnModule | None:
    """Read a module, unless it is an installed one, is not Python source, or is no module."""
    if name.partition(".")[0] in ("m2msched", "__main__", *sys.stdlib_module_names):
        return None
    spec = _spec(name)
    if spec is None:
        return None
    locations = spec.submodule_search_locations
    folders = None if locations is None else list(locations)
    places = [spec.origin] if spec.origin else folders
    if not places or any(map(_is_installed, places)):
        return None
    if spec.origin is None:  # A folder with no __init__.py.
        return OwnModule(file=places[0], source=b"", folders=folders)
    if not spec.origin.endswith(".py"):
        return None
    try:
        return OwnModule(file=spec.origin, source=Path(spec.origin).read_bytes(), folders=folders)
    except OSError:
        return None


def _spec(name: str) -> ModuleSpec | None:
    """Find a module as `import` would, but run none of its packages."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    package, _, _ = name.rpartition(".")
    if not package:
        return PathFinder.find_spec(name)
    parent = _spec(package)
    if parent is None or parent.submodule_search_locations is None:
        return None
    with suppress(KeyError):  # A folder with no __init__.py, in a package that is not yet loaded.
        return PathFinder.find_spec(name, list(parent.submodule_search_locations))
    return None


def _is_installed(path: str) -> bool:
    place = Path(path).resolve()
    return any(place.is_relative_to(folder) for folder in _installed_folders())


@cache
def _installed_folders() -> list[Path]:
    """List the folders of Python's own modules, and those into which pip installs."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return [Path(folder).resolve() for folder in folders]


class Shipment:
    """Stands for a job on its way. Unpickling it gives the job itself.

    Args:
        job: What to send.
        modules: The user's modules, from `own_modules`.
        whole: The names of further modules whose classes and functions are to be pickled whole.

    Raises:
        InputError: The user's code holds something that cannot be pickled.
    """

    def __init__(self, job: object, modules: Mapping[str, OwnModule], whole: Iterable[str]) -> None:
        from numba import cloudpickle

        self._modules = dict(modules)
        with ExitStack() as stack:
            for name in {*modules, *whole} & sys.modules.keys():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            try:
                self._pickled = bytes(cloudpickle.dumps(job))
            except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"your code cannot be sent to another process ({error}). Make that object "
                    "inside a method, or run here alone with --workers 1 --address local."
                ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self._modules, self._pickled)


def _unpack(modules: dict[str, OwnModule], pickled: bytes) -> Any:
    """Make the user's modules importable here, in place of any others of their names."""
    sys.meta_path[:] = [each for each in sys.meta_path if not isinstance(each, _ShippedModules)]
    sys.meta_path.insert(0, _ShippedModules(modules))
    for name in modules:
        sys.modules.pop(name, None)  # Ray may have used this process for an earlier version.
    try:
        return pickle.loads(pickled)
    except ModuleNotFoundError as error:
        raise InputError(
            f"your code imports {error.name}, which {platform.node()} does not have. "
            "Install it on every host."
        ) from error


class _ShippedModules(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Lets `import` find and load the modules that came with a job."""

    def __init__(self, modules: dict[str, OwnModule]) -> None:
        self._modules = modules
        self._sources = {module.file: module.source for module in modules.values()}

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        module = self._modules.get(fullname)
        if module is None:
            return None
        spec = ModuleSpec(fullname, self, origin=module.file)
        spec.has_location = True
        spec.submodule_search_locations = module.folders
        return spec

    def get_filename(self, fullname: str) -> str:
        return self._modules[fullname].file

    def get_data(self, path: str) -> bytes:
        return self._sources[path]
