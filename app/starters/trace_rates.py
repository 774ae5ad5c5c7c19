"""A recording's traffic, as the rates and sizes that a scenario states."""

from typing import NamedTuple

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.scenarios.names import check_names
from m2msched.text import limits
from m2msched.text.formatting import counted, duration
from m2msched.text.notes import note
from m2msched.text.problems import Problems
from m2msched.traces.dispersion import FEWEST_PACKETS, Dispersion, dispersion
from m2msched.traces.reading import Recording

_INSTANT = 1e-12
"""Seconds that no clock tells apart."""
_SILENCE = 0.2
"""Poisson traffic has a gap of this share of its length in under one trace in 1,000."""


class MeasuredClass(NamedTuple):
    """One class of a recording. Its size and size_cv are None where no packet has any bytes."""

    name: str
    packets: int
    size: float | None
    size_cv: float | None
    dispersion: Dispersion


class Measured(NamedTuple):
    """The traffic of a recording that lasts `span` seconds."""

    span: float
    classes: list[MeasuredClass]
    arrivals: Floats
    """Packets a second: a row for each aggregator, or one row where there is none."""


def measure(recording: Recording) -> Measured:
    """Measure a recording, or refuse one that no scenario can describe."""
    _check(recording)
    count, width, sites = len(recording), len(recording.classes), len(recording.aggregators)
    # n packets have n − 1 gaps between them, so the last one is owed a gap of its own.
    span = float(recording.time[-1]) * count / (count - 1)
    cells = np.bincount(recording.entry * width + recording.kind, minlength=(sites + 1) * width)
    packets = cells.reshape(sites + 1, width)
    if sites and (direct := int(packets[-1].sum())):
        note(
            f"{recording.path}: leaving out of the rates {counted(direct, 'packet')} that went "
            "straight to the server, as all of a scenario's traffic passes its aggregators."
        )
    _note_silence(recording, span)
    classes = [_measured(recording, i, span) for i in range(width)]
    return Measured(span, classes, packets[: max(sites, 1)] / span)


def _check(recording: Recording) -> None:
    problems, where = Problems(), str(recording.path)
    if recording.time[-1] < _INSTANT:
        problems.add(where, "all its packets have one time, so it shows no rate. Record longer.")
    elif np.nansum(recording.size) / recording.time[-1] > limits.LARGEST / 10:
        problems.add(where, "no link carries so many bytes a second. Check its sizes and times.")
    check_names(problems, where, "class", recording.classes)
    check_names(problems, where, "aggregator", recording.aggregators)
    problems.stop()


def _note_silence(recording: Recording, span: float) -> None:
    """A recorder that was off, or one packet from a clock that was never set, thins every rate."""
    gaps = np.diff(recording.time)
    at = int(gaps.argmax())
    if len(recording) >= FEWEST_PACKETS and gaps[at] > _SILENCE * span:
        note(
            f"{recording.path}: no packet comes for {duration(gaps[at])} after the first "
            f"{counted(at + 1, 'packet')}, which is {gaps[at] / span:.0%} of the trace. If the "
            "recorder was off or its clock wrong, the rates are too low: split the trace there."
        )


def _measured(recording: Recording, i: int, span: float) -> MeasuredClass:
    own = recording.kind == i
    sizes = recording.size[own & ~np.isnan(recording.size)]
    size, cv = None, None
    if sizes.any() and sizes.mean() >= limits.SMALLEST:
        size = float(sizes.mean())
        cv = float(sizes.std()) / size if np.ptp(sizes) else 0.0
    timing = dispersion(recording.time[own], span)
    return MeasuredClass(recording.classes[i], int(own.sum()), size, cv, timing)
