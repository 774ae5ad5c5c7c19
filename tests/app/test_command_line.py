import io
import json

import pytest
from rich.console import Console

import m2msched
from m2msched.cli import terminal


@pytest.mark.parametrize("text", ["2000", "2e3", "2,000", "2_000"])
def test_packets_are_read_as_people_write_them(cli, text):
    done = cli("simulate", "single-server", "--policy", "fcfs", "--packets", text, "--json")
    assert sum(row["packets"] for row in json.loads(done.stdout)["classes"].values()) == 2000


@pytest.mark.parametrize("command", ["simulate", "compare", "solve --method simulated"])
@pytest.mark.parametrize("given", ["0", "2.5", "2,5", "inf", "nan", "many"])
def test_every_command_refuses_bad_packets_alike(cli, command, given):
    done = cli(*command.split(), "single-server", "--packets", given)
    assert done.status == 2
    assert "--packets" in done.stderr
    assert "will not do. Give a whole" in done.stderr


@pytest.mark.parametrize("command", ["run", "solve", "simulate", "compare", "overhead", "lookup"])
def test_every_command_refuses_a_negative_seed_alike(cli, command):
    done = cli(command, "smart-metering", "--seed", "-1")
    assert done.status == 2
    assert done.stderr.startswith("error: --seed: -1 will not do. Give a whole number")


def test_one_packet_is_counted_in_the_singular():
    notes = m2msched.simulate("single-server", policy="fcfs", packets=1).notes
    assert (
        sum("its own 1 packet. The utility uses the measured mean." in note for note in notes) == 1
    )


def test_a_folder_that_cannot_be_made_is_bad_input(cli, tmp_path):
    done = cli("init", "--out", tmp_path / ("x" * 300))
    assert done.status == 2
    assert "cannot use this as a folder (File name too long)" in done.stderr


def test_a_range_the_wrong_way_round_is_named_as_such():
    with pytest.raises(m2msched.InputError, match=r"--traffic: 2 is above 1\. Give the least"):
        m2msched.lookup("smart-metering", traffic=(2, 1))


def test_a_run_cut_short_at_the_optimum_claims_no_loss():
    (advice,) = m2msched.run("smart-metering", backend="local", max_rounds=1).advice
    assert "after 1 round. Yet these schedules are as good as any." in advice


@pytest.mark.parametrize(
    ("is_terminal", "lines"),
    [(True, ["error: one", "two three"]), (False, ["error: one two three"])],
)
def test_remarks_wrap_between_words_on_a_terminal_only(monkeypatch, is_terminal, lines):
    screen = io.StringIO()
    console = Console(
        file=screen, force_terminal=is_terminal, color_system=None, width=12, height=9
    )
    monkeypatch.setattr(terminal, "_stderr", console)
    terminal.complain("one two three")
    assert [line.rstrip() for line in screen.getvalue().splitlines()] == lines


def test_help_keeps_each_choice_whole(cli):
    assert "sequential" in cli("run", "--help").stdout
    assert "relaxed" in cli("solve", "--help").stdout
