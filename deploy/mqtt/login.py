"""Where an MQTT broker is, and how to prove to each other who we are."""

import os
import secrets
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeAlias, TypedDict
from urllib.parse import unquote, urlsplit

from m2msched.core.errors import InputError
from m2msched.deploy.mqtt.topics import DEFAULT_NETWORK

PASSWORD_VARIABLE = "M2MSCHED_BROKER_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_LONGEST_FIELD = 2**16 - 1
"""The bytes of a user's name, a password or a client id. MQTT has no room for more."""

_File: TypeAlias = str | os.PathLike[str] | None


class BrokerOptions(TypedDict, total=False):
    """The keywords with which a node logs in. Each but `password` is also a flag."""

    username: str | None
    client_id: str | None
    password: str | None
    password_file: _File
    ca_file: _File
    cert_file: _File
    key_file: _File


class BrokerAddress(NamedTuple):
    scheme: str
    host: str
    port: int
    network: str
    """Tells apart the networks that share a broker."""

    @classmethod
    def parse(cls, url: str) -> "BrokerAddress":
        """No message shows the URL, which could have a password in it."""
        if "@" in str(url):
            raise InputError(
                "--broker: the address takes no user or password, as others can read a command "
                f"line. Use --username, and --password-file or {PASSWORD_VARIABLE}."
            )
        try:
            parts = urlsplit(str(url).strip())
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
            network = unquote(parts.path.strip("/")) or DEFAULT_NETWORK
            is_whole = parts.scheme in _PORTS and port and network.isprintable()
            if is_whole and parts.hostname and not (parts.query or parts.fragment):
                parts.hostname.encode("idna")
                return cls(parts.scheme, parts.hostname, port, network)
        except (KeyError, ValueError):
            pass
        raise InputError("--broker: give mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class Login:
    """All that it takes to connect to a broker as one node."""

    address: BrokerAddress
    username: str
    client_id: str
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, url: str, username: str, options: BrokerOptions) -> "Login":
        """`username` serves unless the options have one."""
        address = BrokerAddress.parse(url)
        username = options.get("username") or username
        client_id = options.get("client_id")
        if client_id is None:
            # Random, or a second program under one name would throw out the first unnoticed.
            client_id = f"m2m{secrets.token_hex(8)}"
        return cls(
            address=address,
            username=_checked_text("--username", username),
            client_id=_checked_text("--client-id", client_id),
            password=_password(options),
            tls=_tls(address, options),
        )


def _checked_text(flag: str, text: str) -> str:
    """Give back a text of the login, if MQTT can carry it."""
    if not (isinstance(text, str) and text and text.isprintable()):
        raise InputError(f"{flag}: give some printable text, not {text!r}.")
    if len(text.encode()) > _LONGEST_FIELD:
        raise InputError(f"{flag}: it is too long. MQTT takes {_LONGEST_FIELD:,} bytes.")
    return text


def _password(options: BrokerOptions) -> bytes | None:
    given, file = options.get("password"), options.get("password_file")
    if given is not None and file is not None:
        raise InputError("give either password or password_file.")
    if file is None:
        password = os.fsencode(os.environ.get(PASSWORD_VARIABLE, "") if given is None else given)
    else:
        try:
            with Path(file).open("rb") as opened:
                line = opened.readline(2 * _LONGEST_FIELD)
        except OSError as error:
            # Its name is left out, in case that is the password itself.
            raise InputError(f"--password-file: {error.strerror}. Give a file's path.") from None
        password = line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
        if not password or b"\0" in password:
            raise InputError(f"{file}: put the password on its first line, as UTF-8 text.")
    if len(password) > _LONGEST_FIELD:
        raise InputError(f"the password is too long. MQTT takes {_LONGEST_FIELD:,} bytes.")
    return password or None


def _tls(address: BrokerAddress, options: BrokerOptions) -> ssl.SSLContext | None:
    ca, certificate, key = options.get("ca_file"), options.get("cert_file"), options.get("key_file")
    if address.scheme == "mqtt":
        if ca or certificate or key:
            raise InputError("--broker: certificates are for TLS. Give mqtts:// for mqtt://.")
        return None
    if key and not certificate:
        raise InputError("--key-file: give the certificate of this key as --cert-file.")

    def refuse_to_prompt() -> NoReturn:
        raise InputError(f"{key or certificate}: the key is encrypted. Give one that is not.")

    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--ca-file {ca}: {cause}.") from error
    try:
        if certificate:
            context.load_cert_chain(certificate, key, refuse_to_prompt)
    except OSError as error:
        raise InputError(
            f"--cert-file {certificate}: {error.strerror}. Give a PEM certificate, with its key "
            "in the same file or in --key-file."
        ) from error
    return context
