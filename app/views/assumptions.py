"""What a result takes for granted. Every report states it.

Each command gives the sentences on its own traffic and method. `assumptions_section` adds those
that depend on the scenario alone: packet sizes, links and buffers.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from m2msched.core.queueing.assumptions import broken_assumptions
from m2msched.core.scenario import Scenario, Storm
from m2msched.scenarios.validity import overdue_links
from m2msched.text.formatting import bit_rate, byte_count, duration, listed, percent
from m2msched.text.user_code import CodeRecord
from m2msched.views.parts import Bullets, ViewSection

FORMULAS = (
    "Delays come from queueing formulas for a network that has settled. They are exact on the "
    "links. At the server they take arrivals to be random, which is only nearly so."
)
NO_HEADER = (
    "No header is counted, so the packets' sizes must include theirs. If they do not, add "
    '[links] with header = "28 B" for UDP over IP: for small packets it changes the answer.'
)
_POISSON = "arrive independently and at random, at steady rates (Poisson traffic)"
_SIZE_LAWS = {0: "constant", 1: "exponentially distributed"}
"""By coefficient of variation. Any other gives a gamma distribution."""


def assumptions_section(
    scenario: Scenario, own: Iterable[str], *, from_trace: bool = False
) -> ViewSection:
    """List the command's `own` assumptions and the scenario's. A trace has its own packet sizes."""
    items = list(own)
    if not from_trace:
        items.append(_packet_sizes(scenario))
    items.extend(_links(scenario))
    items.append(_buffers(scenario))
    return ViewSection("What this assumes", [Bullets(items)])


def by_formulas(scenario: Scenario) -> list[str]:
    """State what the formulas of `solve`, `run` and `track` assume, whatever the scenario says."""
    broken = {each.assumption for each in broken_assumptions(scenario)}
    traffic = f"Packets {_POISSON}."
    if broken & {"random_timing", "no_storm"}:
        traffic += " The scenario's timings and storms are left out."
    items = [traffic, FORMULAS]
    if "endless_buffers" in broken:
        items.append("The formulas leave out the scenario's buffers.")
    if "whole_packets" in broken:
        items.append("The formulas count each fragment's header, but take packets to go whole.")
    return items


def by_simulation(confidence: float = 0.95) -> str:
    """State that the delays were measured, and at what confidence they were judged."""
    return (
        f"Delays were measured in a simulation, and verdicts allow for {confidence:.0%} confidence "
        "intervals."
    )


def simulated_traffic(scenario: Scenario, storms: Iterable[str | None]) -> Iterator[str]:
    """Describe the traffic that the simulator made. Among the `storms` tried, None is no storm."""
    classes = scenario.classes
    if not scenario.timed.any():
        yield f"Packets {_POISSON}."
    elif at_random := [classes.names[i] for i in np.flatnonzero(~classes.timed)]:
        yield f"Packets of {listed(at_random)} {_POISSON}."
    for i in np.flatnonzero(scenario.timed).tolist():
        yield _timing(scenario, i)

    tried = set(storms)
    left_out = []
    for storm in scenario.storms:
        if storm.name in tried:
            yield _storm(scenario, storm)
        else:
            left_out.append(storm.name)
    if len(left_out) == 1:
        yield f"The storm {left_out[0]} is left out."
    elif left_out:
        yield f"The storms {listed(left_out)} are left out."


def in_which_traffic(scenario: Scenario, storm: str | None) -> str:
    """Open a simulated verdict, where the scenario has more than one kind of traffic."""
    if storm:
        return f"In the storm {storm}:"
    return "With no storm:" if scenario.storms else ""


def replayed_traffic(path: str, sha256: str | None) -> str:
    """Name the trace that the packets came from."""
    return (
        f"The packets are those of the trace {path}{_digest(sha256)}. The figures are exact for "
        "these packets, and promise nothing for other traffic."
    )


def users_code(kind: str, code: CodeRecord | None) -> list[str]:
    """Name the user's own "policy" or "exchange", if there was one. A view never loads it."""
    if code is None:
        return []
    source = f"from {code['file']}" if code["file"] else "given as a Python object"
    settings = ", ".join(f"{name} = {value}" for name, value in code.get("settings", {}).items())
    name = f"{code['name']} ({settings})" if settings else code["name"]
    return [
        f"The {kind} {name} is the user's own code, {source}{_digest(code['sha256'])}. "
        "The result does not hold that code, and making this page did not run it."
    ]


def _digest(sha256: str | None) -> str:
    return f", whose SHA-256 is {sha256}" if sha256 else ""


def _timing(scenario: Scenario, i: int) -> str:
    """Say when the devices of class `i`, which keep to a clock, send their packets."""
    classes = scenario.classes
    assert classes.every is not None and classes.timing is not None
    when = "at a moment of its own"
    if classes.timing[i] == "aligned":
        spread = 0 if classes.spread is None else classes.spread[i]
        when = f"within {duration(spread)} of the others" if spread else "all at one instant"
    return f"Each device of {classes.names[i]} sends every {duration(classes.every[i])}, {when}."


def _storm(scenario: Scenario, storm: Storm) -> str:
    """Say which devices a storm wakes, and how it is judged."""
    shape = "evenly" if storm.shape == "uniform" else "rising to a peak and falling again"
    devices = f"the devices of {scenario.classes.names[storm.class_index]}"
    if struck := [scenario.aggregators[k] for k in storm.aggregators or ()]:
        devices += f" at {listed(struck)}"
    return (
        f"In the storm {storm.name}, {percent(storm.share)} of {devices} each send one more packet "
        f"within {duration(storm.over)}, {shape}. It starts at a random moment, and is judged on "
        "all the packets that are sent while it lasts. Its own class is judged at the worst moment."
    )


def _packet_sizes(scenario: Scenario) -> str:
    """Say how packet sizes vary, naming the classes only if they differ in that."""
    classes_by_law: dict[str, list[str]] = {}
    for name, cv in zip(scenario.classes.names, scenario.classes.cv.tolist(), strict=True):
        law = _SIZE_LAWS.get(cv, "gamma distributed")
        classes_by_law.setdefault(law, []).append(name)
    laws = list(classes_by_law)
    if len(laws) > 1:
        laws = [f"{law} for {listed(names)}" for law, names in classes_by_law.items()]
    return f"Packet sizes are {'; '.join(laws)}."


def _links(scenario: Scenario) -> Iterator[str]:
    """Say where the links' rates come from, and which delays the model leaves out."""
    spectrum = scenario.spectrum
    cqi = scenario.cqi
    if spectrum is not None and (cqi is None or not cqi.all()):
        if spectrum.snr_gap == 1:
            yield (
                "Links run at Shannon's rate, which no real modem reaches, so real ones need more "
                "subcarriers. The scenario's snr_gap can allow for that."
            )
        else:
            gap = 10 * math.log10(spectrum.snr_gap)
            yield f"Links run at Shannon's rate for an SNR that is {gap:.3g} dB lower (snr_gap)."
    if cqi is not None and cqi.any():
        yield "A link that has a CQI runs at the rate that LTE's table gives for it."
    opening = "Links lose no packet, and the" if scenario.aggregators else "The"
    yield f"{opening} server works at {bit_rate(scenario.server_rate)}. {_time_taken(scenario)}"
    yield framing_in_words(scenario)
    if overdue := overdue_links(scenario):
        yield overdue[0].upper() + overdue[1:]


def _time_taken(scenario: Scenario) -> str:
    """Say what a packet's latency is made of."""
    if scenario.delays is None:
        return (
            "Only queueing and sending take time: the devices' own access to the network, and "
            "travel time, are left out."
        )
    least = duration(scenario.delays.min())
    most = duration(scenario.delays.max())
    delay = most if least == most else f"from {least} to {most}"
    return (
        f"Beside queueing and sending, a packet takes {delay} from its link to the server. The "
        "devices' own access to the network is left out."
    )


def framing_in_words(scenario: Scenario) -> str:
    """Say what the links add to a packet, or that nothing is added."""
    framing = scenario.framing
    header = NO_HEADER
    if framing.header:
        each = "packet" if framing.mtu is None else "fragment"
        header = f"Each {each} has a header of {byte_count(framing.header)}."
    if framing.mtu is None:
        return header
    return f"Links cut packets into fragments of at most {byte_count(framing.mtu)}. {header}"


def _buffers(scenario: Scenario) -> str:
    if scenario.lossless:
        return "Every node has room for all the packets that wait."
    return "A node whose buffer is full drops the arriving packet, which counts as late."
