"""A Mosquitto of the tests' own, on loopback."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from real_processes import wait_for

FILES = Path(__file__).parents[1] / "deploy" / "mqtt"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")

needs_mosquitto = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("openssl")), reason="install Debian's mosquitto and openssl"
)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def flags(options):
    """Write a node's keywords as its flags."""
    return [
        part for key, value in options.items() for part in (f"--{key.replace('_', '-')}", value)
    ]


class Mosquitto:
    """With `users`, it is set up as the guide says: TLS, passwords and the ACL."""

    def __init__(self, folder, users=(), settings=""):
        self.folder, self.port = folder, free_port()
        self.url = f"{'mqtts' if users else 'mqtt'}://127.0.0.1:{self.port}"
        self._home = folder / "broker"
        if users:
            command = [FILES / "credentials.sh", folder, "127.0.0.1", *users]
            subprocess.run(command, check=True, capture_output=True)
            text = (self._home / "mosquitto.conf").read_text()
        else:
            self._home.mkdir()
            text = "listener 8883\nallow_anonymous true\nset_tcp_nodelay true\n"
        text = text.replace("listener 8883", f"listener {self.port} 127.0.0.1")
        # Started by root, it would become a user who cannot read the tests' folders.
        (self._home / "mosquitto.conf").write_text(f"{text}{settings}\nuser root\n")

    def login(self, user):
        own = self.folder / "nodes" / user
        return {"broker": self.url, "ca_file": own / "ca.pem", "password_file": own / "password"}

    def add_network(self, network, users):
        """Make credentials for a named network, before `start`. Give each user's login."""
        command = [FILES / "credentials.sh", self.folder, f"127.0.0.1/{network}", *users]
        subprocess.run(command, check=True, capture_output=True)
        folders = {user: self.folder / "networks" / network / user for user in users}
        return {
            user: {
                "broker": f"{self.url}/{network}",
                "username": (own / "username").read_text().strip(),
                "ca_file": own / "ca.pem",
                "password_file": own / "password",
            }
            for user, own in folders.items()
        }

    def start(self):
        log = self._home / "log"
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [MOSQUITTO, "-c", "mosquitto.conf"], cwd=self._home, stderr=file
            )

        def is_running():
            assert self._process.poll() is None, log.read_text()
            return " running" in log.read_text()

        wait_for(is_running, "the broker")

    def kill(self):
        self._process.kill()
        self._process.wait()


@contextmanager
def running_broker(folder, users=(), settings=""):
    broker = Mosquitto(folder, users, settings)
    broker.start()
    try:
        yield broker
    finally:
        broker.kill()
