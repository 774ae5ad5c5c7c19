"""Putting a scenario together from the sections of its file and from its aggregators."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.aggregators import Aggregators, by_class
from m2msched.scenarios.cqi import gains_for
from m2msched.scenarios.deadlines import sigmoid_for
from m2msched.scenarios.devices import intervals_in, needs_counts, with_devices
from m2msched.scenarios.schema import ScenarioFile
from m2msched.scenarios.sizes import SIZE_CV
from m2msched.scenarios.storms import storms_from
from m2msched.text.formatting import duration
from m2msched.text.numerals import split_number
from m2msched.text.problems import Problems, quoted


def assemble(
    file: ScenarioFile, nodes: Aggregators, server: Mapping[str, Any], path: Path
) -> Scenario:
    """The scenario, still to be checked as a whole. `server` is that section's TOML."""
    problems, classes, alone = Problems(), classes_of(file), not nodes.names
    direct = [key for key in ("arrivals", "devices") if key in server]
    for key in () if alone else direct:
        problems.add(f"{path}, server, {key}", "only for a server with no aggregators. Remove it.")
    if alone and not direct:
        problems.add(str(path), "no traffic. Add [[aggregator]] sections, or arrivals to [server].")
    spectrum, gains, cqi = None, None, None
    with problems.gathering():
        spectrum, gains, cqi = _radio(file, nodes, path)
    with problems.gathering():
        entries = [storm.model_dump(by_alias=True) for storm in file.storm]
        storms = storms_from(entries, classes.names, nodes.names, str(path))
    problems.stop()
    unlimited = np.isnan(nodes.buffer)
    scenario = Scenario(
        name=file.name or path.stem,
        classes=classes,
        server_rate=file.server.rate,
        preemption=file.server.preemption,
        aggregators=tuple(nodes.names),
        arrivals=nodes.arrivals,
        rates=None if spectrum else nodes.rate,
        gains=gains,
        spectrum=spectrum,
        server_arrivals=np.array(by_class(file.server.arrivals, file.classes)) if alone else None,
        storms=storms,
        buffers=None if unlimited.all() else np.where(unlimited, np.inf, nodes.buffer),
        server_buffer=file.server.buffer,
        cqi=cqi,
        server_unit=_unit(server["rate"]),
        link_unit=_unit(nodes.first_rate),
    )
    counts = np.array([by_class(file.server.devices, file.classes)]) if alone else nodes.devices
    return with_devices(_with_intervals(scenario, nodes, server, path), counts, str(path))


def classes_of(file: ScenarioFile) -> Classes:
    """The class table."""
    rows = [
        (
            entry.size,
            SIZE_CV[file.packet_sizes] if entry.size_cv is None else entry.size_cv,
            *(sigmoid_for(entry.deadline) if entry.deadline else (entry.a, entry.b)),
            entry.beta,
        )
        for entry in file.classes
    ]
    size, cv, a, b, beta = np.array(rows, float).T.copy()

    def optional(key: str) -> Floats | None:
        values = [getattr(entry, key) for entry in file.classes]
        return np.array(values, float) if any(values) else None

    timing = tuple(entry.timing for entry in file.classes)
    return Classes(
        tuple(entry.name for entry in file.classes),
        *(size, cv, a, b, beta),
        on_time=optional("on_time"),
        every=optional("every"),
        timing=None if set(timing) == {"random"} else timing,
        spread=optional("spread"),
    )


def _radio(
    file: ScenarioFile, nodes: Aggregators, path: Path
) -> tuple[Spectrum | None, Floats | None, Ints | None]:
    """The spectrum, the gains and the CQIs."""
    if (band := file.spectrum) is None:
        return None, None, None
    by_gain = ~np.isnan(nodes.gain)
    if by_gain.any() and band.snr is None:
        raise InputError(f'{path}, spectrum, snr: missing, but gains need it. Add it, as "10 dB".')
    spectrum = Spectrum(band.subcarriers, band.bandwidth, band.snr or 1.0, band.snr_gap)
    gains = np.where(by_gain, nodes.gain, nodes.snr / spectrum.snr)
    cqi = np.nan_to_num(nodes.cqi).astype(np.int64)
    if not cqi.any():
        return spectrum, gains, None
    return spectrum, np.where(cqi > 0, gains_for(cqi, spectrum), gains), cqi


def _with_intervals(
    scenario: Scenario, nodes: Aggregators, server: Mapping[str, Any], path: Path
) -> Scenario:
    """Where a class needs counts, "30 devices, every 100 s" gives its `every`, or must match it."""
    classes, problems = scenario.classes, Problems()
    every = np.full(len(classes), np.nan) if classes.every is None else classes.every.copy()
    for i in np.flatnonzero(needs_counts(scenario)):
        name = classes.names[i]
        direct = str(server.get("arrivals", {}).get(name, ""))
        written = intervals_in([direct, *nodes.written_traffic(name)])
        if written and np.isnan(every[i]):
            every[i] = written[0]
        if others := [other for other in written if not np.isclose(other, every[i], atol=0)]:
            problems.add(
                f"{path}, class {quoted(name)}",
                f"its devices send every {duration(every[i])} and every {duration(others[0])}, "
                "but timing and storms need one interval. Make a class for each.",
            )
    problems.stop()
    if np.isnan(every).all():
        return scenario
    return replace(scenario, classes=replace(classes, every=every))


def _unit(rate: str) -> str:
    """That of a rate which has been read already."""
    return split_number(rate, {".": ".", ",": "."})[1] if rate else ""
