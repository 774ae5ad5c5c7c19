"""The settings under which Ray contacts nothing outside its cluster, and keeps quiet.

Even with usage statistics and the dashboard off, a Ray head asks three clouds' metadata addresses
and posts a "disabled" report, and any Ray process finds its own address by opening a socket toward
a public name server. Ray reads most of these settings once, when it is imported.
"""

import os
import site
from pathlib import Path

_NO_OUTSIDE_CONTACT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    # Despite its name, this turns address discovery off everywhere. We give each host its address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}

_QUIET = {
    "RAY_BACKEND_LOG_LEVEL": "fatal",
    # Otherwise Ray 2.55 warns of a change in how it hides GPUs, which we do not use.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    # Otherwise SIGTERM prints a stack dump.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
}

# Actors are many and their arrays small, so a thread pool in each only fights the others.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""Where `ray job submit` puts a job's working folder and packages, for the job's own cluster."""

# Each of these would point a host at a service that is not its cluster.
_FOREIGN = ("RAY_ADDRESS", "RAY_REDIS_ADDRESS", JOB_CONFIG)


def client_settings(token: str | None) -> dict[str, str]:
    """The environment variables under which a program connects to a cluster."""
    mode = "disabled" if token is None else "token"
    return {**_NO_OUTSIDE_CONTACT, **_QUIET, "RAY_AUTH_MODE": mode, "RAY_AUTH_TOKEN": token or ""}


def home_folder() -> Path:
    """The user's home. A container's user may have none, and gets one that cannot be written."""
    try:
        return Path.home()
    except RuntimeError:
        return Path("/nonexistent")


def host_environment(folder: Path, token: str | None) -> dict[str, str]:
    """The whole environment of a host's processes, whose private home is `folder`."""
    # A head that finds this file in its home does not ask which cloud it runs in.
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    # Numba's cache, for a read-only install. With no writable home, it ends with the host.
    home = home_folder() if os.access(home_folder(), os.W_OK) else folder
    return {
        "XDG_CACHE_HOME": str(home / ".cache"),
        **{name: value for name, value in os.environ.items() if name not in _FOREIGN},
        **client_settings(token),
        **_ONE_THREAD,
        "RAY_BACKEND_LOG_LEVEL": "info",  # A host's logs go to files, never to the terminal.
        "HOME": str(folder),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_TMPDIR": str(folder),
    }
