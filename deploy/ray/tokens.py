"""The cluster's token, kept where Ray's own tools look for it."""

import os
import secrets
from pathlib import Path

from m2msched.core.errors import InputError
from m2msched.deploy.ray.environment import home_folder

_VARIABLE = "RAY_AUTH_TOKEN"


def new_token() -> str:
    """A token of 256 random bits."""
    return secrets.token_hex(32)


def token_place() -> str:
    """The variable or the file that holds the user's token."""
    if os.environ.get(_VARIABLE):
        return _VARIABLE
    return os.environ.get("RAY_AUTH_TOKEN_PATH") or str(home_folder() / ".ray" / "auth_token")


def user_token(create: bool = False) -> str:
    """The user's token. With `create`, a user who has none gets one that only they can read."""
    place = token_place()
    if place == _VARIABLE:
        return _checked(os.environ[_VARIABLE].strip(), place)
    path = Path(place)
    try:
        if create and not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)
            path.write_text(new_token())
        return _checked(path.read_text("utf-8-sig", errors="replace").strip(), place)
    except OSError as error:
        raise InputError(
            f"{path}: no cluster token ({error.strerror}). Copy the head's token to this file, "
            "or set RAY_AUTH_TOKEN_PATH or RAY_AUTH_TOKEN."
        ) from error


def _checked(token: str, place: str) -> str:
    """Return a token that is fit to send. `place` says where it was found."""
    # The token travels in a gRPC header, and gRPC aborts the process on one that is not plain text.
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(f"{place}: a token is one line of ASCII text. Copy the head's again.")
    return token
