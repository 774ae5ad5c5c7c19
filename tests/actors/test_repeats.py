"""What a bad network costs a node that listens must not grow with the number of MAs."""

import msgpack
import pytest
from networks import run_locally

import m2msched
from m2msched.protocol.messages import EVERYONE, Repeat
from m2msched.results.frame_log import read_frames


@pytest.mark.parametrize("fan_in", [None, 400])
def test_no_broadcast_repeat_lists_more_children_than_its_frame_has_bytes(tmp_path, fan_in):
    scenario = m2msched.generate(800)
    options = {"exchange": "price", "max_rounds": 1, "fan_in": fan_in}
    clean = run_locally(scenario, **options)
    lossy = run_locally(scenario, loss=0.2, actors=2, out=tmp_path, **options)
    assert (lossy.schedules, lossy.lost) == (clean.schedules, [])

    frames = [msgpack.unpackb(frame) for turn in read_frames(tmp_path)[1] for frame in turn.frames]
    repeats = [parts for parts in frames if parts[1] == Repeat.tag and parts[6]]
    broadcast = [parts for parts in repeats if parts[3] == EVERYONE]
    addressed = [parts for parts in repeats if parts[3] != EVERYONE]
    assert broadcast and all(len(parts[6]) <= max(16, len(parts[5])) for parts in broadcast)
    assert addressed and all(parts[6] == [parts[3]] for parts in addressed)


def test_loss_takes_at_most_four_times_as_long_with_a_hundred_times_the_mas():
    few, many = (
        run_locally(m2msched.generate(count), exchange="price", loss=0.1).emulated_time
        for count in (100, 10_000)
    )
    assert many <= 4 * few
