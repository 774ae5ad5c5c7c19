"""Reaching the parts of Ray that it does not promise to keep.

Setting or overriding a name that Ray has dropped would do nothing, in silence, and some of ours are
what keeps Ray from contacting the outside. So each is looked up here first.
"""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from m2msched.core.errors import ClusterError


def unsupported(problem: str) -> ClusterError:
    """Make the error for a Ray that differs from the one we know, as in "has no X"."""
    return ClusterError(
        f"Ray {version('ray')} {problem}, so m2msched cannot run it safely. Install the version "
        "of Ray that m2msched asks for (`pip check` names it), or use --backend local."
    )


def private(name: str) -> Any:
    """Return what Ray has under a name such as `ray._private.node:Node.start_monitor`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise unsupported(f"has no {name.replace(':', '.')}") from error


@contextmanager
def replaced(name: str, value: object) -> Iterator[None]:
    """Put `value` in the place of `module:attribute` for the length of the block."""
    before = private(name)
    module, _, attribute = name.partition(":")
    setattr(private(module), attribute, value)
    try:
        yield
    finally:
        setattr(private(module), attribute, before)


def reload_settings() -> None:
    """Have Ray read its token and settings again. It keeps the first, but clusters differ."""
    private("ray._raylet:Config.initialize")("")
    private("ray._raylet:AuthenticationTokenLoader.instance")().reset_cache()
