"""Every address that a real run hands to the kernel, as strace sees it."""

import ipaddress
import re
import shlex
from collections import namedtuple

import pytest
from real_processes import M2MSCHED, UNSHARE, answer, can_isolate, works

Call = namedtuple("Call", "name ip port")

_SOCKET_ADDRESS = re.compile(
    r'sin6?_port=htons\((\d+)\).*?(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"'
)
_NAME_SERVICE = 53


def calls(log):
    found = set()
    for line in log.splitlines():
        for port, text in _SOCKET_ADDRESS.findall(line):
            ip = ipaddress.ip_address(text)
            name = re.search(r"[a-z]+", line)[0]
            found.add(Call(name, getattr(ip, "ipv4_mapped", None) or ip, int(port)))
    return found


def strays(found, allowed=()):
    """Calls that name anything but loopback and `allowed`. A local name server passes things on."""
    return {
        call
        for call in found
        if call.port == _NAME_SERVICE or not (call.ip.is_loopback or str(call.ip) in allowed)
    }


def traced(machine, script, addresses=()):
    """Run a shell script under strace, where possible in a network that has only loopback."""
    if not works("strace", "true"):
        pytest.skip("strace is not installed, or may not trace here")
    log = machine.home / "strace.log"
    command = ["strace", "-f", "--seccomp-bpf", "-o", log, "-e", "signal=none"]
    command += ["-e", "trace=bind,connect,sendto,sendmsg,sendmmsg", "sh", "-ec", script]
    if can_isolate():
        steps = ["ip link set lo up", *(f"ip address add {ip} dev lo" for ip in addresses)]
        command = [*UNSHARE, "sh", "-ec", "; ".join([*steps, 'exec "$@"']), "sh", *command]
    return answer(machine.run(*command)), calls(log.read_text())


def test_the_reader_of_the_log_sees_each_kind_of_stray_call():
    v4 = '{{sa_family=AF_INET, sin_port=htons({}), sin_addr=inet_addr("{}")}}'.format
    v6 = (
        "{{sa_family=AF_INET6, sin6_port=htons({}), sin6_flowinfo=htonl(0), "
        'inet_pton(AF_INET6, "{}", &sin6_addr), sin6_scope_id=0}}'
    ).format
    found = calls(f"""
        11 connect(3, {v4(6379, "127.0.0.1")}, 16) = 0
        11 connect(4, {v6(6379, "::ffff:127.0.0.1")}, 28) = 0
        11 bind(4, {v6(0, "::1")}, 28) = 0
        11 connect(5, {{sa_family=AF_UNIX, sun_path="/tmp/raylet"}}, 110) = 0
        12 connect(6, {v4(80, "192.0.2.7")}, 16 <unfinished ...>
        12 sendto(7, "x", 1, 0, {v6(443, "2001:db8::1")}, 28) = 1
        13 sendmsg(8, {{msg_name={v4(53, "127.0.0.53")}, msg_namelen=16}}, 0) = 1
        13 bind(9, {v4(8265, "0.0.0.0")}, 16) = 0
    """)
    assert len(found) == 6
    assert {(call.name, str(call.ip)) for call in strays(found)} == {
        ("connect", "192.0.2.7"),
        ("sendto", "2001:db8::1"),
        ("sendmsg", "127.0.0.53"),
        ("bind", "0.0.0.0"),
    }


@pytest.mark.ray
def test_a_run_connects_to_and_listens_on_loopback_only(machine):
    result, found = traced(machine, f"{shlex.join(M2MSCHED)} run smart-metering --actors 2 --json")
    assert result["converged"]
    assert {"bind", "connect"} <= {call.name for call in found}
    assert strays(found) == set()


@pytest.mark.ray
@pytest.mark.cluster
def test_the_hosts_of_a_cluster_address_only_each_other(machine):
    if not can_isolate():
        pytest.skip("no network namespace can be made here")
    head, member = addresses = "192.0.2.1", "192.0.2.2"
    m2msched = shlex.join(M2MSCHED)
    script = f"""
        trap {shlex.quote(f"{m2msched} cluster stop >&2")} EXIT
        {m2msched} cluster start --host {head} --cpus 0 >&2
        {m2msched} cluster join {head}:6379 --host {member} --cpus 1 >&2
        {m2msched} run smart-metering --address {head}:6379 --actors 1 --json
    """
    result, found = traced(machine, script, addresses)
    assert result["converged"]
    sent = {call for call in found if call.name != "bind"}
    assert set(addresses) <= {str(call.ip) for call in sent}
    assert strays(sent, allowed=addresses) == set()
