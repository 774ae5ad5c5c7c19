"""Reading a scenario file, from its TOML text to a `Scenario`.

There are four steps, and each reports all the problems that it can find before it stops:

1. `read_toml` parses the text.
2. `read_sections` checks each key by itself, against `schema`, and reads the aggregators.
3. `assemble` puts the sections together, and converts the shorthands and the device counts.
4. `check_form` checks the whole, as it does for a scenario from anywhere else.

The raw TOML is kept beside the validated sections. It has the names by which to call a section
that failed, and the units and intervals as the user wrote them.
"""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from m2msched.core.arrays import Floats, Ints
from m2msched.core.errors import InputError
from m2msched.core.framing import Framing
from m2msched.core.scenario import Classes, Scenario, Spectrum
from m2msched.scenarios.aggregators import (
    LINK_KEYS,
    AggregatorColumns,
    by_class,
    check_links,
    from_sections,
    from_table,
)
from m2msched.scenarios.devices import intervals_in, needs_counts, storms_from, with_devices
from m2msched.scenarios.schema import (
    LinksSection,
    ScenarioFile,
    SpectrumSection,
)
from m2msched.scenarios.schema_errors import place_of, problem_of
from m2msched.scenarios.shorthands import SIZE_CV, gains_for, sigmoid_for
from m2msched.scenarios.sources import FILL_IN, scenario_text, table_path
from m2msched.scenarios.validity import NO_LINK_TO_DELAY, check_form, check_names, overdue_links
from m2msched.text import limits
from m2msched.text.formatting import duration, listed
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted
from m2msched.text.units import doubtful_point, split_number

_MOST_PROBLEMS = 100
_SUSPECT_ON_TIME = 0.1
"""Nearly any network meets an `on_time` this low, so it is likely the share that may be late."""
_COUNT_KEYS = ("devices", "subcarriers")
_LARGE_KEYS = (
    *_COUNT_KEYS,
    *("arrivals", "rate", "bandwidth", "size", "buffer", "header", "mtu"),
    *("deadline", "delay", "every", "spread", "over"),
)
"""The keys whose numbers people may write with a mark for thousands."""
_MOST_DOUBTS = 5


def read_scenario_file(path: Path) -> Scenario:
    """Read a well-formed scenario, or raise the problems of its file and of its table."""
    data = read_toml(path)
    file, aggregators = read_sections(data, path)
    scenario = assemble(file, aggregators, data["server"], path)
    check_form(scenario, str(path))
    if overdue := overdue_links(scenario):
        note(f"{path}: {overdue}")
    return scenario


# Step 1: the text


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a scenario file, and check none of its keys."""
    text = scenario_text(path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(error, text, path) from error
    _note_stand_ins(text, path)
    if re.search(r"\d\.\d{3}(?!\d)", text):
        # Read again with each number as it was typed, since 12.000 has become 12.0.
        doubts = _doubtful_points(tomllib.loads(text, parse_float=_BareNumber), place=str(path))
        for doubt in islice(doubts, _MOST_DOUBTS):
            note(doubt)
    return data


class _BareNumber(str):
    """A number with a point that stands in the TOML without quotes."""

    __slots__ = ()


def _doubtful_points(value: object, place: str, key: str = "") -> Iterator[str]:
    """Tell of each number whose point may be meant for thousands. `key` is that of its quantity."""
    if isinstance(value, dict):
        for name, member in value.items():
            own_key = key if key in ("arrivals", "devices") else name
            yield from _doubtful_points(member, f"{place}, {name}", own_key)
    elif isinstance(value, list):
        for number, member in enumerate(value, 1):
            name = member.get("name", number) if isinstance(member, dict) else number
            yield from _doubtful_points(member, f"{place} {quoted(name)}", key)
    elif isinstance(value, str) and key in _LARGE_KEYS:
        is_read_as_thousands = key in _COUNT_KEYS and not isinstance(value, _BareNumber)
        if not is_read_as_thousands and (doubt := doubtful_point(str(value))):
            yield f"{place}: {doubt}"


def _syntax_error(error: Exception, text: str, path: Path) -> InputError:
    """Retell the TOML parser's error, with the line that it means and the likeliest remedy."""
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    if re.search("[“”„‘’]", line):
        remedy = 'Use straight quotes (").'
    elif line.startswith("```"):
        remedy = "Remove the lines that start with ```."
    elif "\\" in line:
        remedy = "Write a path with / in place of \\."
    elif re.search(r"= *\d+,\d", line):
        remedy = "Write a number with a decimal point, and no other marks."
    elif "overwrite" in str(error) or "twice" in str(error):
        remedy = "Give each key and [section] once."
    else:
        remedy = 'Write key = value, with quotes around text and units, as in rate = "4 Mbps".'
    shown = f" in {quoted(line)}" if line else ""
    return InputError(f"{path}: not valid TOML: {error}{shown}. {remedy}")


def _note_stand_ins(text: str, path: Path) -> None:
    """Name the lines that `init --from` marked, and that the user has yet to fill in."""
    lines = enumerate(text.split("\n"), 1)
    if marked := [str(number) for number, line in lines if f" {FILL_IN}" in line]:
        noun = "lines" if len(marked) > 1 else "line"
        note(
            f"{path}, {noun} {listed(marked, most=8)}: still marked FILL IN, so "
            "every result rests on stand-ins. Give your own values, and remove the marks."
        )


# Step 2: each key by itself


def read_sections(data: dict[str, Any], path: Path) -> tuple[ScenarioFile, AggregatorColumns]:
    """Check each key by itself, and read the aggregators from their sections or their table."""
    problems = Problems()
    where = str(path)
    # These are taken from the raw TOML, so that a problem in one section hides none in another.
    classes = _names(data, "class")
    sections = _sections(data, "aggregator")
    shared = "spectrum" in data

    try:
        file = ScenarioFile.model_validate(data, context=classes)
    except ValidationError as invalid:
        for error in invalid.errors()[:_MOST_PROBLEMS]:
            problems.add(", ".join([where, *place_of(error["loc"], data)]), problem_of(error))
        if (unlisted := invalid.error_count() - _MOST_PROBLEMS) > 0:
            problems.add(where, f"there are {unlisted:,} more problems. Mend these first.")
    check_names(problems, where, "class", classes)
    check_names(problems, where, "aggregator", _names(data, "aggregator"))
    check_links(
        problems,
        given={key: np.array([key in section for section in sections], bool) for key in LINK_KEYS},
        shared=shared,
        place=lambda at: f"{path}, aggregator {quoted(sections[at].get('name', at + 1))}",
    )

    aggregators = None
    table = data.get("aggregators")
    if isinstance(table, str) and "aggregator" in data:
        problems.add(where, "has both a table of aggregators and [[aggregator]]. Keep one.")
    elif isinstance(table, str) and 0 < len(classes) <= limits.CLASSES:
        with_interval = _names(data, "class", having="every")
        with problems.gathering():
            aggregators = from_table(table_path(path, table), classes, with_interval, shared)
    problems.stop()

    _note_low_targets(file, path)
    if aggregators is None:
        aggregators = from_sections(file.aggregator, file.classes, written=sections)
    return file, aggregators


def _sections(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """List the raw [[key]] sections. Whatever else stands under the key is for Pydantic to tell."""
    entries = data[key] if isinstance(data.get(key), list) else []
    return [entry for entry in entries if isinstance(entry, dict)]


def _names(data: dict[str, Any], key: str, having: str = "name") -> list[str]:
    """List the names of the raw [[key]] sections, or only of those `having` some key."""
    names = (section.get("name") for section in _sections(data, key) if having in section)
    return [name.strip() for name in names if isinstance(name, str)]


def _note_low_targets(file: ScenarioFile, path: Path) -> None:
    """Point out an `on_time` that seems to be written the wrong way round."""
    for entry in file.classes:
        if entry.on_time and entry.on_time <= _SUSPECT_ON_TIME:
            note(
                f"{path}, class {quoted(entry.name)}, on_time: only {entry.on_time * 100:g}% of "
                'its packets need be on time. To let 1% be late, write "99%".'
            )


# Step 3: the whole


def assemble(
    file: ScenarioFile, aggregators: AggregatorColumns, raw_server: Mapping[str, Any], path: Path
) -> Scenario:
    """Put a scenario together, still to be checked as a whole. `raw_server` is [server]'s TOML."""
    problems = Problems()
    classes = classes_of(file)
    server_alone = not aggregators.names

    server_traffic = [key for key in ("arrivals", "devices") if key in raw_server]
    if not server_alone:
        for key in server_traffic:
            problem = "only for a server with no aggregators. Remove it."
            problems.add(f"{path}, server, {key}", problem)
    elif not server_traffic:
        problems.add(str(path), "no traffic. Add [[aggregator]] sections, or arrivals to [server].")
    common_delay = file.links.delay if file.links else 0.0
    if server_traffic and server_alone and common_delay:
        problems.add(f"{path}, links, delay", NO_LINK_TO_DELAY)

    spectrum = gains = cqi = None
    if file.spectrum is not None:
        with problems.gathering():
            spectrum = _spectrum_of(file.spectrum, aggregators, path)
            gains, cqi = _gains_of(aggregators, spectrum)
    with problems.gathering():
        entries = [storm.model_dump(by_alias=True) for storm in file.storm]
        storms = storms_from(entries, classes.names, aggregators.names, str(path))
    problems.stop()

    server_arrivals = None
    counts = aggregators.devices
    if server_alone:
        server_arrivals = np.array(by_class(file.server.arrivals, file.classes))
        counts = np.array([by_class(file.server.devices, file.classes)])
    unlimited = np.isnan(aggregators.buffer)
    delays = np.where(np.isnan(aggregators.delay), common_delay, aggregators.delay)

    scenario = Scenario(
        name=file.name or path.stem,
        classes=classes,
        server_rate=file.server.rate,
        preemption=file.server.preemption,
        aggregators=tuple(aggregators.names),
        arrivals=aggregators.arrivals,
        rates=None if spectrum else aggregators.rate,
        gains=gains,
        spectrum=spectrum,
        server_arrivals=server_arrivals,
        storms=storms,
        buffers=None if unlimited.all() else np.where(unlimited, np.inf, aggregators.buffer),
        server_buffer=file.server.buffer,
        cqi=cqi,
        server_unit=_unit_of(raw_server["rate"]),
        link_unit=_unit_of(aggregators.first_rate),
        delays=delays if delays.any() else None,
    )
    scenario = _with_intervals(scenario, aggregators, raw_server, path)
    return with_devices(scenario, counts, str(path))


def classes_of(file: ScenarioFile) -> Classes:
    """Turn the [[class]] sections into the class table, which has an array for each key."""
    entries = file.classes
    links = file.links or LinksSection()

    def column(key: str) -> Floats:
        return np.array([getattr(entry, key) for entry in entries], float)  # None becomes NaN.

    def optional_column(key: str) -> Floats | None:
        return column(key) if any(getattr(entry, key) for entry in entries) else None

    size_cv = column("size_cv")
    deadline = column("deadline")
    a_for_deadline, b_for_deadline = sigmoid_for(deadline)
    timing = tuple(entry.timing for entry in entries)
    return Classes(
        names=tuple(entry.name for entry in entries),
        size=column("size"),
        cv=np.where(np.isnan(size_cv), SIZE_CV[file.packet_sizes], size_cv),
        a=np.where(np.isnan(deadline), column("a"), a_for_deadline),
        b=np.where(np.isnan(deadline), column("b"), b_for_deadline),
        beta=column("beta"),
        on_time=optional_column("on_time"),
        every=optional_column("every"),
        timing=None if set(timing) == {"random"} else timing,
        spread=optional_column("spread"),
        framing=Framing(header=links.header, mtu=links.mtu),
    )


def _spectrum_of(section: SpectrumSection, aggregators: AggregatorColumns, path: Path) -> Spectrum:
    """Make the spectrum. Its SNR is only a scale for the gains, so it is 1 if none are given."""
    if section.snr is None and not np.isnan(aggregators.gain).all():
        raise InputError(f'{path}, spectrum, snr: missing, but gains need it. Add it, as "10 dB".')
    return Spectrum(
        subcarriers=section.subcarriers,
        bandwidth=section.bandwidth,
        snr=section.snr or 1.0,
        snr_gap=section.snr_gap,
    )


def _gains_of(aggregators: AggregatorColumns, spectrum: Spectrum) -> tuple[Floats, Ints | None]:
    """Give each MA's gain, from its gain, SNR or CQI; and the CQIs, unless there are none."""
    gains = np.where(np.isnan(aggregators.gain), aggregators.snr / spectrum.snr, aggregators.gain)
    cqi = np.nan_to_num(aggregators.cqi).astype(np.int64)
    if not cqi.any():
        return gains, None
    return np.where(cqi > 0, gains_for(cqi, spectrum), gains), cqi


def _with_intervals(
    scenario: Scenario, aggregators: AggregatorColumns, raw_server: Mapping[str, Any], path: Path
) -> Scenario:
    """Take a missing `every` from traffic that is written as "30 devices, every 100 s".

    This is done only for the classes that need device counts. All of such a class's traffic must
    then name the same interval.
    """
    problems = Problems()
    classes = scenario.classes
    every = np.full(len(classes), np.nan) if classes.every is None else classes.every.copy()
    for i in np.flatnonzero(needs_counts(scenario)):
        name = classes.names[i]
        at_server = str(raw_server.get("arrivals", {}).get(name, ""))
        written = intervals_in([at_server, *aggregators.written_traffic(name)])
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


def _unit_of(rate: str) -> str:
    """Give the unit of a rate that has been read already, so that no mark need be in doubt."""
    if not rate:
        return ""
    _, unit = split_number(rate, marks={".": ".", ",": "."})
    return unit
