import os
import sys
from dataclasses import dataclass

import pytest

# Otherwise the tests would run on the cluster of whoever runs them.
os.environ.pop("RAY_ADDRESS", None)


def pytest_collection_modifyitems(items):
    """Files that start Ray go first, so that no worker is left with a long one at the end."""
    slow = {item.path for item in items if item.get_closest_marker("ray")}
    items.sort(key=lambda item: item.path not in slow)


@dataclass
class Finished:
    status: int
    stdout: str
    stderr: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process, as `cli("solve", "single-server", "--json")`."""
    from m2msched.cli.main import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["m2msched", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Finished(stop.value.code or 0, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray cluster for all the tests that ask. Mark them `@pytest.mark.ray`."""
    from m2msched.deploy.ray.session import ray_session

    with ray_session():
        yield
