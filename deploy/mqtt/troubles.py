"""What can go wrong with a broker: its cause in words, and whether trying again could help.

Wherever the broker gives a reason, the words have it. Our own advice follows it.
"""

import ssl
from typing import NamedTuple

from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from m2msched.deploy.mqtt.login import PASSWORD_VARIABLE, Login
from m2msched.deploy.mqtt.topics import DEFAULT_NETWORK

_PASSING = (
    "Connection rate exceeded",
    "Implementation specific error",
    "Keep alive timeout",
    "Maximum connect time",
    "Message rate too high",
    "Normal disconnection",
    "Quota exceeded",
    "Server busy",
    "Server shutting down",
    "Server unavailable",
    "Unspecified error",
)
"""MQTT 5's reasons that may be gone at the next try. Any other would only be given again."""

_BAD_LOGIN = "Bad user name or password", "Not authorized"
_NOT_YET_VALID = 9
"""OpenSSL's code for a certificate from the future, as it is to a gateway that has no time yet."""
_SMALLER_FRAMES = "Raise its limit, or use --exchange price, whose frames are the smallest."


class Trouble(NamedTuple):
    """Why a node is not connected, or cannot publish."""

    cause: str
    """What the broker does, to follow "the broker at ADDRESS"."""
    advice: str
    final: bool = False
    """Whether it would be the same at every try."""


NO_ANSWER = Trouble("does not answer", "Check the address, and that it is running.")
NO_MQTT = Trouble("does not answer as an MQTT 5 broker", "Check the address.")


def unreachable(login: Login, error: OSError) -> Trouble:
    """Explain an error in opening the connection, or in TLS's handshake."""
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = f"has a certificate that cannot be trusted ({error.verify_message.strip('.')})"
        if error.verify_code == _NOT_YET_VALID:
            return Trouble(cause, "Check this machine's clock.")
        advice = "Give its authority's as --ca-file, and a host name that it was made for."
        return Trouble(cause, advice, final=True)
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return hung_up(login, str(error))
    return Trouble(f"cannot be reached ({error.strerror or error})", NO_ANSWER.advice)


def hung_up(login: Login, socket_error: str) -> Trouble:
    """Explain a connection that ended before the broker had answered the login.

    A proxy whose broker is still starting does that too, so only TLS's own refusal is final.
    """
    if login.tls is None:
        return Trouble("hung up", "If that port is for TLS, give mqtts:// for mqtt://.")
    advice = (
        "Check that the port is for TLS, and whether it asks for a client's certificate "
        "(--cert-file) from an authority that it knows."
    )
    _, is_alert, alert = socket_error.partition(" alert ")
    if is_alert:
        return Trouble(f"hung up ({alert.partition(' (')[0]})", advice, final=True)
    return Trouble("hung up", advice)


def login_refused(login: Login, reason: ReasonCode, properties: Properties | None) -> Trouble:
    """Explain a CONNACK that refuses."""
    said = _in_its_words(reason, properties)
    if str(reason) in _BAD_LOGIN:
        cause = f"refuses the user {login.username!r} with {_password_in_words(login)} ({said})"
        return Trouble(cause, _login_advice(login), final=True)
    if str(reason) == "Client identifier not valid":
        cause = f"refuses the client id {login.client_id!r} ({said})"
        return Trouble(cause, "Give one that it takes as --client-id.", final=True)
    if str(reason) == "Unsupported protocol version":
        return Trouble(f"refuses to connect ({said})", "It must speak MQTT 5.", final=True)
    return _by_reason(f"refuses to connect ({said})", reason)


def subscription_refused(
    login: Login, reason: ReasonCode, properties: Properties | None
) -> Trouble:
    """Explain a SUBACK that refuses."""
    said = _in_its_words(reason, properties)
    return _by_reason(f"refuses to let {login.username!r} subscribe ({said})", reason)


def publication_refused(login: Login, reason: ReasonCode, properties: Properties | None) -> Trouble:
    """Explain a PUBACK that refuses."""
    said = _in_its_words(reason, properties)
    if str(reason) == "Not authorized":
        cause = f"refuses to let the user {login.username!r} publish as this node ({said})"
        advice = "Check --username, the network's name in --broker, and the broker's ACL."
        return Trouble(cause, advice, final=True)
    return _by_reason(f"refuses what this node publishes ({said})", reason)


def too_large(size: int, limit: int) -> Trouble:
    """Explain a publication that is over the broker's Maximum Packet Size."""
    cause = f"takes packets of up to {limit:,} B, and this node has one of {size:,} B to send"
    return Trouble(cause, _SMALLER_FRAMES, final=True)


def thrown_out(login: Login, reason: ReasonCode, properties: Properties | None) -> Trouble:
    """Explain a DISCONNECT from the broker."""
    cause = f"ended the connection ({_in_its_words(reason, properties)})"
    if str(reason) == "Session taken over":
        advice = f"Another program has connected as {login.client_id!r}. Give each its --client-id."
        return Trouble(cause, advice, final=True)
    if str(reason) == "Packet too large":
        return Trouble(cause, _SMALLER_FRAMES, final=True)
    return _by_reason(cause, reason)


def connection_lost(login: Login) -> Trouble:
    """Explain a connection that was in use, and ended with no reason given."""
    advice = (
        "If it is running, its log says why. It may limit packets or rates, or another program "
        f"may connect with the client id {login.client_id!r}."
    )
    return Trouble("dropped the connection, and gave no reason", advice)


def _by_reason(cause: str, reason: ReasonCode) -> Trouble:
    """Make a trouble for which we know no more than the broker's reason."""
    advice = "Check its ACL." if str(reason) == "Not authorized" else "Its log may say more."
    return Trouble(cause, advice, final=str(reason) not in _PASSING)


def _in_its_words(reason: ReasonCode, properties: Properties | None) -> str:
    """Give the name of a reason code, with the broker's own text if it sent one."""
    text = getattr(properties, "ReasonString", "") or getattr(properties, "ServerReference", "")
    return f"{reason}: {text!r}" if text else str(reason)


def _password_in_words(login: Login) -> str:
    if login.password is None:
        return "no password"
    if login.password != login.password.strip():
        return "that password, which starts or ends with a space"
    return "that password"


def _login_advice(login: Login) -> str:
    """List what a refused login may lack. Brokers give one reason for all of it."""
    advice = f"Check --username, and --password-file or {PASSWORD_VARIABLE}."
    if login.address.network != DEFAULT_NETWORK:
        advice += " In a named network, credentials.sh calls each user NETWORK/NODE."
    return f"{advice} It may also take only some client ids (--client-id)."
