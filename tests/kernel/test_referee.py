"""The kernel as a referee: exported scripts shape real UDP packets just as the simulator does.

A plan is exported and put in force on a link. The kernel stamps each packet as it joins the link's
queue, and again as it arrives. The first stamps are replayed in the simulator, and the latencies
compared. Near-ties can swap, which puts single packets far out, so the test is of the median.

A busy machine now and then holds the link up for tens of milliseconds. That shows in the stamps
alone, whatever the order of service: a busy period ends later than its bytes allow. Such periods
are left out of the classes' means. Most packets must remain, so a wrong rate cannot hide there.
"""

import json
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from testbed import DEVICE, HUB_ADDRESS

import m2msched
from m2msched.core.framing import Framing
from m2msched.core.scenario import with_framing
from m2msched.core.simulator.policies import scheduled
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.state import Arrivals

pytestmark = pytest.mark.kernel

MEDIAN_ERROR = 0.002
MEAN_ERROR = 0.03
STALL = 0.001
LEAST_KEPT = 0.5
ATTEMPTS = 3
"""A run that keeps too few packets is made again. Its errors are not looked at."""

RATE = 50_000
SECONDS = 12
LOADS = np.array([0.3, 0.12, 0.3])
UDP_HEADER = 8
PROGRAM = Path(__file__).parents[1] / "stamped_udp.py"


class Case(NamedTuple):
    sizes: tuple[int, ...]
    """Each class's mean bytes of data."""
    framing: Framing
    inner: int
    """The bytes of header that the scenario counts in the sizes."""
    wrong: Framing
    """Links that the test must be able to tell from the real ones."""


CASES = {
    "whole": Case((300, 100, 900), Framing(header=28), inner=0, wrong=Framing()),
    # IP repeats its own header in each fragment, but not UDP's.
    "fragments": Case((1200, 100, 6000), Framing(20, 1500), UDP_HEADER, wrong=Framing(20)),
}


def plan_for(case, **keys):
    """A plan whose order is neither that of the classes' list, nor that of their names."""
    sizes = np.array(case.sizes) + case.inner
    scenario = m2msched.make_scenario(
        [LOADS * RATE / case.framing.cut(sizes)[1]],
        size=sizes,
        size_cv=0.3,
        deadline=[1, 0.2, 20],
        classes=["telemetry", "urgent", "bulk"],
        rates=RATE,
        server_rate=1e12,
        header=case.framing.header,
        mtu=case.framing.mtu,
        **keys,
    )
    return m2msched.solve(scenario)


def put_in_force(host, script, folder, *arguments):
    path = folder / "gateway.sh"
    path.write_text(script)
    command = [*host.prefix, "sh", path, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder)


def cross(network, host, packets, address=HUB_ADDRESS):
    """Send packets of (time, DSCP, bytes). Give when each was queued, and when it came."""
    receive = [*network.hub.prefix, sys.executable, PROGRAM, "receive", address, str(len(packets))]
    with subprocess.Popen(receive, stdout=subprocess.PIPE) as receiver:
        receiver.stdout.readline()
        send = [*host.prefix, sys.executable, PROGRAM, "send", address]
        sender = subprocess.run(
            send, input=json.dumps(packets), stdout=subprocess.PIPE, text=True, check=True
        )
        came = np.array(json.loads(receiver.stdout.read()))
    queued = np.array(json.loads(sender.stdout))
    return (queued - queued[0]) / 1e9, (came - queued[0]) / 1e9


def unstalled(case, trace, real):
    """Flag the packets of the busy periods that ended on time."""
    service = case.framing.cut(trace.size)[1] / RATE
    work = np.cumsum(service)
    due_to_empty = work + np.maximum.accumulate(trace.time - (work - service))  # By Lindley.
    emptied = np.maximum.accumulate(trace.time + real)
    is_last = np.append(due_to_empty[:-1] < trace.time[1:], True)
    period = np.cumsum(is_last) - is_last
    return (emptied - due_to_empty <= STALL)[is_last][period]


def errors(plan, framing, trace, real, kept):
    """The median error of a packet, and the greatest relative error of a class's mean."""
    scenario = with_framing(plan.scenario, framing)
    _, left = replay(scenario, scenario.links, scheduled(plan.plan.schedules), trace, seed=0)
    simulated = left - trace.time
    ratios = np.bincount(trace.kind, real * kept) / np.bincount(trace.kind, simulated * kept)
    return np.median(abs(real - simulated)), abs(ratios - 1).max()


def measure(network, host, case, plan, marks, seed):
    """Send Poisson traffic. Give it as a trace for the simulator, and each packet's latency."""
    rng = np.random.default_rng(seed)
    rates = plan.scenario.totals
    count = round(rates.sum() * SECONDS)
    due = np.sort(rng.uniform(0, SECONDS, count))
    kind = rng.choice(len(rates), count, p=rates / rates.sum())
    data = np.round(np.take(case.sizes, kind) * rng.uniform(0.5, 1.5, count)).astype(int)
    dscp = np.take([marks[name] for name in plan.scenario.classes.names], kind)
    queued, came = cross(network, host, list(zip(due, dscp.tolist(), data.tolist(), strict=True)))

    # A shaper passes a fragment on at the start of its slot, and a link at the end.
    size = (data + case.inner).astype(float)
    fragments, on_link = case.framing.cut(size)
    last_fragment = on_link - (fragments - 1) * (case.framing.mtu or 0)
    trace = Arrivals(time=queued, kind=kind, entry=np.zeros_like(kind), size=size)
    return trace, came + last_fragment / RATE - queued


@pytest.mark.parametrize("name", CASES)
def test_the_simulator_agrees_with_the_kernel(network, tmp_path, name):
    case = CASES[name]
    plan = plan_for(case)
    exported = m2msched.export(plan, device=DEVICE)
    assert exported.priorities == [["urgent"], ["telemetry"], ["bulk"]]
    host = network.add_host()
    assert put_in_force(host, exported.script, tmp_path).returncode == 0

    for seed in range(ATTEMPTS):
        trace, real = measure(network, host, case, plan, exported.dscp, seed)
        kept = unstalled(case, trace, real)
        if kept.mean() >= LEAST_KEPT:
            break
    assert kept.mean() >= LEAST_KEPT, "the link is too slow, or the machine too busy"

    median, mean = errors(plan, case.framing, trace, real, kept)
    print(f"{kept.sum()} of {len(kept)} packets: {1000 * median:.2f} ms, {mean:.2%} in a mean")
    assert median <= MEDIAN_ERROR
    assert mean <= MEAN_ERROR
    _, mean_if_wrong = errors(plan, case.wrong, trace, real, kept)
    assert mean_if_wrong > 3 * MEAN_ERROR


@pytest.fixture(scope="module")
def plan():
    return plan_for(CASES["fragments"])


def queues_of(host, device=DEVICE):
    show = f"tc qdisc show dev {shlex.quote(device)}; tc class show dev {shlex.quote(device)}"
    return host.shell(show)


def test_the_script_can_be_run_twice_and_undone(network, tmp_path, plan):
    host = network.add_host()
    script = m2msched.export(plan, device=DEVICE).script
    before = queues_of(host)
    counts = []
    for arguments in [], [], ["undo"], ["undo"]:
        done = put_in_force(host, script, tmp_path, *arguments)
        assert (done.returncode, done.stderr) == (0, "")
        filters = host.shell(f"tc filter show dev {DEVICE} parent 4d33:")
        counts.append((queues_of(host).count("\n"), filters.count("flowid")))
    assert counts == [(9, 9), (9, 9), (1, 0), (1, 0)]
    assert queues_of(host) == before


def test_the_script_leaves_anothers_queue_alone(network, tmp_path, plan):
    host = network.add_host(rate=1e6)
    script = m2msched.export(plan, device=DEVICE).script
    before = queues_of(host)
    done = put_in_force(host, script, tmp_path)
    assert (done.returncode, "has a queue of its own" in done.stderr) == (1, True)
    assert put_in_force(host, script, tmp_path, "undo").returncode == 0
    assert queues_of(host) == before


def test_a_script_that_fails_halfway_leaves_nothing(network, tmp_path, plan):
    host = network.add_host()
    script = m2msched.export(plan, device=DEVICE).script.replace("band 3", "band x")
    before = queues_of(host)
    assert put_in_force(host, script, tmp_path).returncode != 0
    assert queues_of(host) == before


def test_the_script_warns_of_packets_longer_than_the_plans(network, tmp_path, plan):
    script = m2msched.export(plan, device=DEVICE).script
    done = put_in_force(network.add_host(mtu=9000), script, tmp_path)
    assert (done.returncode, "at most 1500 B, but up0 takes 9000" in done.stderr) == (0, True)


def test_names_stay_text(network, tmp_path, plan):
    device = "a'$(id>b);*"
    host = network.add_host()
    host.shell(f"ip link add {shlex.quote(device)} type veth peer name other")
    names = ("$(touch c)", "`touch d`\\", "'; touch e #")
    classes = replace(plan.scenario.classes, names=names)
    odd = replace(plan.scenario, classes=classes, aggregators=('"; touch f',), buffers=np.ones(1))
    script = m2msched.export(m2msched.solve(odd), device=device).script
    done = put_in_force(host, script, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert queues_of(host, device).count("bfifo") == 3
    assert [path.name for path in tmp_path.iterdir()] == ["gateway.sh"]


@pytest.mark.filterwarnings("ignore:--rate is below")
@pytest.mark.parametrize("link", ["ethernet", "ipv6", "no_link_header"])
def test_marks_overtake_and_the_rate_counts_ip_and_the_overhead(network, tmp_path, plan, link):
    host = network.add_host(delay=0.001 if link == "no_link_header" else 0)
    address, header = HUB_ADDRESS, 28
    if link == "ipv6":
        if not Path("/proc/sys/net/ipv6").exists():
            pytest.skip("this kernel has no IPv6")
        address, header = "fd00::1", 48
        for here, device, own in (network.hub, host.port, address), (host, DEVICE, "fd00::2"):
            here.shell(
                f"echo 0 > /proc/sys/net/ipv6/conf/{device}/disable_ipv6\n"
                f"ip address add {own}/64 dev {device} nodad"
            )
    exported = m2msched.export(plan, device=DEVICE, rate=2000, overhead=10, dscp={"urgent": "EF"})
    assert put_in_force(host, exported.script, tmp_path).returncode == 0

    _, came = cross(network, host, [(0, 0, 52)] * 25 + [(0, 46, 52)], address)
    assert came[-1] < came[-2]
    assert np.median(np.diff(np.sort(came))) == pytest.approx((52 + header + 10) / 2000, rel=0.03)
