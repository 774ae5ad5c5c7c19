"""The emulated air and its clock, against times worked out by hand."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from networks import contested, run_locally

import m2msched
from m2msched.actors.channel import Channel, Faults
from m2msched.results.frame_log import read_frames


def logged(folder, scenario, **options):
    """The result, and for each turn its end and the bytes of each sender."""
    result = run_locally(scenario, out=folder, **options)
    turns = [
        (turn.time, {msgpack.unpackb(frame)[2]: len(frame) for frame in turn.frames})
        for turn in read_frames(folder)[1]
    ]
    return result, turns


def test_with_one_ma_every_frame_takes_its_time_on_the_slower_end(tmp_path):
    scenario = contested(0, 1, 3)
    result, turns = logged(tmp_path, scenario, exchange="price")
    sent = sum(size for _, sizes in turns for size in sizes.values())
    slower = min(scenario.rates[0], scenario.server_rate)
    assert result.emulated_time == pytest.approx(sent / slower, rel=1e-12)


def test_the_server_hears_one_frame_at_a_time(tmp_path):
    scenario = contested(0, 30, 3)
    scenario = replace(scenario, rates=np.full(30, 1e15))
    result, turns = logged(tmp_path, scenario, exchange="price")
    sent = sum(size for _, sizes in turns for size in sizes.values())
    assert result.emulated_time == pytest.approx(sent / scenario.server_rate, rel=1e-6)


def test_a_round_of_2000_mas_lasts_until_the_slowest_has_heard_them_all(tmp_path):
    scenario = m2msched.generate(2000)
    result, turns = logged(tmp_path, scenario, max_rounds=1)
    (start, _), (end, sizes) = turns[2:4]
    slowest = int(scenario.rates.argmin())
    hearing = (sum(sizes.values()) - sizes[slowest]) / scenario.rates[slowest]
    assert len(sizes) == 2000 and hearing == pytest.approx(145, abs=1)
    assert end - start == pytest.approx(hearing, rel=0.01) and result.emulated_time > hearing


@pytest.mark.parametrize("exchange", ["alpha", "price"])
@pytest.mark.parametrize("faults", [{}, {"duplicate": 1e-9}, {"loss": 0.3}, {"delay": 0.01}])
def test_no_node_hears_faster_than_its_link(tmp_path, exchange, faults):
    scenario = contested(1, 12, 3)
    result = run_locally(scenario, exchange=exchange, out=tmp_path, **faults)
    frames = [frame for turn in read_frames(tmp_path)[1] for frame in turn.frames]
    broadcasts = [(msgpack.unpackb(f), len(f)) for f in frames if msgpack.unpackb(f)[3] < -1]
    for k, rate in enumerate(scenario.rates):
        heard = sum(size for parts, size in broadcasts if parts[2] != k)
        assert result.emulated_time >= heard / rate
    assert result.emulated_time >= result.server_heard["bytes"] / scenario.server_rate


@pytest.mark.parametrize("burst", [1, 5])
def test_losses_have_the_given_chance_and_come_in_bursts(burst):
    faults = Faults(loss=0.3, burst=burst, duplicate=0.1, corrupt=0.2, delay=2.0)
    channel = Channel(faults, np.array([0]), np.array([-1]))
    lost, kept, doubled, delay = channel.fates(np.zeros(100_000, np.int64))
    assert lost.mean() == pytest.approx(0.3, abs=0.015)
    assert [doubled.mean(), (kept < 1).mean()] == pytest.approx([0.1, 0.2], abs=0.005)
    assert np.corrcoef(lost[1:], lost[:-1])[0, 1] == pytest.approx(1 - 1 / burst, abs=0.015)
    assert np.quantile(delay, [0, 0.5, 1]) == pytest.approx([1, 2, 3], abs=0.02)


def test_paths_lose_their_frames_independently():
    channel = Channel(Faults(loss=0.5), np.array([0, -1, 1]), np.array([-1, 0, -1]))
    lost = channel.fates(np.tile(np.arange(3), 50_000)).lost.reshape(-1, 3)
    assert np.corrcoef(lost.T) == pytest.approx(np.eye(3), abs=0.02)


@pytest.mark.parametrize(("seconds", "lost"), [(50, []), (500, ["ma2"])])
def test_a_partition_is_waited_out_until_the_deadline(seconds, lost):
    result = run_locally(contested(0, 3, 3), silence=[f"ma2@4+{seconds}"], deadline=100)
    assert result.lost == lost
    assert min(seconds, 100) <= result.emulated_time < min(seconds, 100) + 5
