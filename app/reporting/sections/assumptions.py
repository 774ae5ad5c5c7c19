"""What a result takes for granted. Every page states it."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from m2msched.core.scenario import Scenario, Storm
from m2msched.reporting.layout import Bullets, Section
from m2msched.text.formatting import bit_rate, duration, listed, percent
from m2msched.text.user_code import CodeRecord

FORMULAS = (
    "Delays come from queueing formulas for a network that has settled. They are exact on the "
    "links. At the server they take arrivals to be random, which is only nearly so."
)
POISSON = "arrive independently and at random, at steady rates (Poisson traffic)"


def assumptions_section(scenario: Scenario, own: Iterable[str], sized: bool = False) -> Section:
    """`own` are the command's, on traffic and method. A trace may have `sized` its packets."""
    shared = [*[_sizes(scenario)] * (not sized), *_links(scenario), *_buffers(scenario)]
    return Section("What this assumes", [Bullets([*own, *shared])])


def by_formulas(scenario: Scenario) -> list[str]:
    """What `solve`, `run` and `track` assume, whatever the scenario says."""
    unlike = "" if scenario.poisson else " The scenario's timings and storms are left out."
    endless = ["The formulas leave out the scenario's buffers."] * (not scenario.lossless)
    return [f"Packets {POISSON}.{unlike}", FORMULAS, *endless]


def measured(confidence: float = 0.95) -> str:
    return (
        f"Delays were measured in a simulation, and verdicts allow for {confidence:.0%} confidence "
        "intervals."
    )


def simulated_traffic(scenario: Scenario, storms: Iterable[str]) -> Iterator[str]:
    """The traffic that the simulator made, in which the `storms` of these names were tried."""
    classes, tried = scenario.classes, set(storms)
    if not classes.timed.all():
        random = [classes.names[i] for i in np.flatnonzero(~classes.timed)]
        yield f"Packets{f' of {listed(random)}' * bool(classes.timed.any())} {POISSON}."
    for i in np.flatnonzero(classes.timed):
        assert classes.every is not None and classes.timing is not None
        when = "at a moment of its own"
        if classes.timing[i] == "aligned":
            spread = 0 if classes.spread is None else classes.spread[i]
            when = f"within {duration(spread)} of the others" if spread else "all at one instant"
        yield f"Each device of {classes.names[i]} sends every {duration(classes.every[i])}, {when}."
    yield from (_storm(scenario, storm) for storm in scenario.storms if storm.name in tried)
    if untried := [storm.name for storm in scenario.storms if storm.name not in tried]:
        noun, verb = ("storms", "are") if untried[1:] else ("storm", "is")
        yield f"The {noun} {listed(untried)} {verb} left out."


def condition(scenario: Scenario, storm: str | None) -> str:
    """What a simulated verdict opens with, where the scenario has more than one kind of traffic."""
    return f"In the storm {storm}:" if storm else "With no storm:" * bool(scenario.storms)


def replayed(path: str, sha256: str | None) -> str:
    digest = f", whose SHA-256 is {sha256}" if sha256 else ""
    return (
        f"The packets are those of the trace {path}{digest}. The figures are exact for these "
        "packets, and promise nothing for other traffic."
    )


def users_code(kind: str, code: CodeRecord | None) -> list[str]:
    """Names a policy or an exchange of the user's. A report never loads it."""
    if code is None:
        return []
    source = f"from {code['file']}" if code["file"] else "given as a Python object"
    digest = f", whose SHA-256 is {code['sha256']}" if code["sha256"] else ""
    return [
        f"The {kind} {code['name']} is the user's own code, {source}{digest}. The result does not "
        "hold that code, and making this page did not run it."
    ]


def _storm(scenario: Scenario, storm: Storm) -> str:
    shape = "evenly" if storm.shape == "uniform" else "rising to a peak and falling again"
    struck = [scenario.aggregators[k] for k in storm.aggregators or ()]
    return (
        f"In the storm {storm.name}, {percent(storm.share)} of the devices of "
        f"{scenario.classes.names[storm.class_index]}{f' at {listed(struck)}' * bool(struck)} each "
        f"send one more packet within {duration(storm.over)}, {shape}. It starts at a random "
        "moment, and is judged on all the packets that are sent while it lasts."
    )


def _sizes(scenario: Scenario) -> str:
    laws: dict[str, list[str]] = {}
    for name, cv in zip(scenario.classes.names, scenario.classes.cv.tolist(), strict=True):
        law = {0: "constant", 1: "exponentially distributed"}.get(cv, "gamma distributed")
        laws.setdefault(law, []).append(name)
    said = [law + f" for {listed(names)}" * (len(laws) > 1) for law, names in laws.items()]
    return f"Packet sizes are {'; '.join(said)}."


def _links(scenario: Scenario) -> Iterator[str]:
    spectrum, cqi = scenario.spectrum, scenario.cqi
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
    links = "Links lose no packet, and the" if scenario.aggregators else "The"
    yield (
        f"{links} server works at {bit_rate(scenario.server_rate)}. Only queueing and sending "
        "take time: the devices' own access to the network, and travel time, are left out."
    )


def _buffers(scenario: Scenario) -> Iterator[str]:
    if scenario.lossless:
        yield "Every node has room for all the packets that wait."
    else:
        yield "A node whose buffer is full drops the arriving packet, which counts as late."
