"""Runs on actors that are already up, whose start would otherwise hide what is being measured."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Unpack
from unittest.mock import patch

import numpy as np

from benchmarks.harness import timed
from m2msched.actors import actor
from m2msched.actors.backend import Backend, LocalBackend
from m2msched.actors.radio import Flight, Radios
from m2msched.core.arrays import Ints
from m2msched.core.scenario import Scenario
from m2msched.protocol.node import Heard, Sent
from m2msched.results.checkpoint import Checkpoint, SavedRun
from m2msched.results.frame_log import FrameLog
from m2msched.solving.distributed import Recorder, agree
from m2msched.solving.options import RunOptions
from m2msched.solving.settings import Settings

ACTORS = 2


class TimelessRadios(Radios):
    """Carries frames, and keeps no clock."""

    def transmit(self, sent: Sent) -> Flight:
        never = np.zeros(len(sent.frames))
        return Flight(sent.frames, sent.sources, sent.targets, *[never] * 4, sent.turn)

    def _hear(self, flight: Flight, which: Ints | None, rows: Ints, *_: Any, **__: Any) -> Heard:
        return Heard(flight.frames, which, rows, np.zeros(len(rows)))


def warm_run(backend: Backend, scenario: Scenario, **options: Unpack[RunOptions]) -> float:
    """The seconds of a run as users get it, with its checkpoint and its log of frames."""
    settings = Settings.of(options)
    with TemporaryDirectory() as folder:
        keeping = Recorder(Checkpoint(Path(folder), SavedRun("", {})), FrameLog(), {})
        return timed(lambda: agree(scenario, settings, (backend, ACTORS), keeping))[0]


def cost_of_fault_tolerance(scenario: Scenario) -> float:
    """The share of processor time that the emulated clock, the checkpoint and the log add."""
    start = time.process_time()
    warm_run(LocalBackend(), scenario)
    middle = time.process_time()
    with patch.object(actor, "Radios", TimelessRadios):
        agree(scenario, Settings(), (LocalBackend(), ACTORS))
    return (middle - start) / (time.process_time() - middle) - 1
