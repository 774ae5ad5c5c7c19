import numpy as np
import pytest

from m2msched.protocol import messages as m
from m2msched.protocol.air import Air
from m2msched.protocol.channel import Channel, Faults, Silence
from m2msched.protocol.codec import encode
from m2msched.protocol.lossy_air import LossyAir

RATES = np.array([10.0, 40.0, 20.0])


def broadcasts(turn):
    return [encode(k, m.EVERYONE, turn, m.Alpha((0.5,))) for k in range(3)]


def test_a_turn_lasts_as_long_as_its_slowest_frame():
    air, frames = Air(Faults(), RATES), broadcasts(1)
    assert air.carry(1, frames).frames == [frames[1], frames[2], frames[0]]
    assert air.now == len(frames[0]) / 10
    grant = encode(m.SERVER_ADDRESS, m.EVERYONE, 2, m.Grant(1, 0))
    assignment = encode(m.SERVER_ADDRESS, 1, 3, m.Assignment(1, 0))
    air.carry(2, [grant])
    air.carry(3, [assignment])
    assert air.now == pytest.approx((len(frames[0]) + len(grant)) / 10 + len(assignment) / 40)
    assert air.meter.read()["alpha"] == {"frames": 3, "values": 3, "bytes": 48, "deliveries": 9}


def test_a_broadcast_waits_for_the_last_of_its_delays():
    air = Air(Faults(delay=2.0), np.full(3, np.inf))
    for turn in range(2000):
        air.carry(turn, broadcasts(turn))
    assert air.now / 2000 == pytest.approx(2.0 * (0.5 + 9 / 10), rel=0.01)


@pytest.mark.parametrize("burst", [1, 5])
def test_losses_have_the_given_chance_and_come_in_bursts(burst):
    channel = Channel(Faults(loss=0.3, burst=burst, duplicate=0.1))
    copies = np.array([len(channel.copies(b"x", 0, 1, 0.0)) for _ in range(100_000)])
    lost = copies == 0
    assert lost.mean() == pytest.approx(0.3, abs=0.015)
    assert (copies[~lost] == 2).mean() == pytest.approx(0.1, abs=0.005)
    assert np.corrcoef(lost[1:], lost[:-1])[0, 1] == pytest.approx(1 - 1 / burst, abs=0.015)


def test_repeats_bring_every_frame_through_once_and_are_metered_apart():
    air = LossyAir(Faults(loss=0.5, duplicate=0.3, corrupt=0.1, delay=5.0), RATES)
    for turn in range(1, 30):
        carried = air.carry(turn, broadcasts(turn))
        assert (sorted(carried.frames), carried.silent) == (broadcasts(turn), [])
    counts = air.meter.read()
    assert counts["alpha"]["frames"] == 29 * 3
    assert counts["ack"]["frames"] > 29 * 9 and counts["repeat"]["frames"] > 29
    assert air.refused["stale"] and air.refused["malformed"]


@pytest.mark.parametrize(("seconds", "silent"), [(50.0, []), (500.0, [1])])
def test_a_partition_is_waited_out_until_the_deadline(seconds, silent):
    air = LossyAir(Faults(silences=(Silence(1, 1, seconds),), deadline=100.0), RATES)
    carried = air.carry(1, broadcasts(1))
    assert carried.silent == silent
    assert {header.sender for header in carried.headers} == {0, 1, 2} - set(silent)
    assert min(seconds, 100) <= air.now < min(seconds, 100) + 20
