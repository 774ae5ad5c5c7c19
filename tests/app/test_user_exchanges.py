"""An exchange in a file of the user's."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import pytest
from enumeration import certified_range, listed_latency, log_value
from networks import contested, run_locally

import m2msched

EXAMPLES = Path(__file__).parents[2] / "examples"
QUANTISED, GRADIENT = (f"{EXAMPLES / name}.py:exchange" for name in ("quantised", "gradient"))
NETWORK = contested(0, 4, 3, spare=3)


def edited(folder, old, new, name="gradient"):
    """A copy of an example with one change, and the line of that change."""
    text = (EXAMPLES / f"{name}.py").read_text()
    (path := folder / "mine.py").write_text(text.replace(old, new, 1))
    return f"{path}:exchange", text[: text.index(old)].count("\n") + 1


def test_quantised_shares_take_a_byte_each_and_lose_little():
    coarse, fine = (run_locally(NETWORK, exchange=e, max_rounds=8) for e in (QUANTISED, "alpha"))
    tally = coarse.messages["quantised"]
    # Five values for three classes, after 6 bytes of header and 2 that give the length.
    assert (tally["frames"], tally["bytes"]) == (5 * coarse.rounds, 5 * coarse.rounds * (8 + 5))
    assert coarse.log_utility == pytest.approx(log_value(NETWORK, listed_latency(coarse)))
    assert 0 < fine.log_utility - coarse.log_utility <= coarse.gap + 1e-9 < 0.02


def test_the_gradient_method_nears_the_optimum_and_is_told_its_gap():
    result = run_locally(NETWORK, exchange=GRADIENT, tolerance=1e-12, max_rounds=200)
    value, _ = certified_range(result)
    best = run_locally(NETWORK).log_utility
    assert result.log_utility == pytest.approx(value) == result.history[-1]
    assert result.gap == pytest.approx(best - value, abs=1e-7) and result.gap < 1e-3
    assert result.messages["gradient"]["frames"] == 5 * result.rounds


@pytest.mark.parametrize("exchange", [QUANTISED, GRADIENT])
def test_it_gets_loss_packing_resuming_and_the_diagram_for_nothing(tmp_path, exchange):
    options = {"exchange": exchange, "max_rounds": 4}
    clean = run_locally(NETWORK, **options)
    bad = run_locally(NETWORK, loss=0.3, duplicate=0.1, actors=3, out=tmp_path, **options)
    assert (bad.schedules, bad.history) == (clean.schedules, clean.history)
    assert run_locally(NETWORK, resume=tmp_path, exchange=exchange).history == clean.history
    assert f"{Path(exchange).stem}: " in m2msched.trace(tmp_path).text
    assert run_locally(NETWORK, silence=["ma2@14"], **options).lost == ["ma2"]


def test_it_works_as_an_object_and_in_track_and_overhead():
    own = runpy.run_path(str(EXAMPLES / "quantised.py"))["exchange"]
    assert (
        run_locally(NETWORK, exchange=own).history
        == run_locally(NETWORK, exchange=QUANTISED).history
    )
    costs = {cost.exchange: cost for cost in m2msched.overhead(NETWORK, exchange=own).costs}
    assert costs["quantised"].round_bytes == 5 * 13 < costs["alpha"].round_bytes
    options = {"blocks": 4, "drift": 0.01, "fading": False, "backend": "local", "tolerance": 1e-3}
    for exchange in (own, GRADIENT):
        tracked = m2msched.track(NETWORK, exchange=exchange, **options)
        assert all(block.loss < 0.1 for block in tracked.blocks) and "alpha" not in tracked.messages


def test_stored_files_name_the_code_and_never_load_it(tmp_path, cli):
    mark = tmp_path / "loaded"
    exchange, _ = edited(
        tmp_path, "LEVELS =", f"open({str(mark)!r}, 'w').close()\nLEVELS =", "quantised"
    )
    out, source = tmp_path / "out", tmp_path / "mine.py"
    run = "run", "smart-metering", "--backend", "local"
    record = json.loads(cli(*run, "--exchange", exchange, "--out", out, "--json").stdout)
    assert record["code"]["sha256"] == hashlib.sha256(source.read_bytes()).hexdigest()
    mark.unlink()
    assert cli("trace", out).status == 0 and m2msched.load_result(out).rounds == record["rounds"]
    refused = cli(*run, "--resume", out)
    assert refused.status == 2 and "never loads" in refused.stderr and not mark.exists()
    source.write_text(source.read_text().replace("255", "127"))
    assert "other code" in cli(*run, "--resume", out, "--exchange", exchange).stderr


@pytest.mark.parametrize(
    ("old", "new", "words", "exact_line"),
    [
        ("2 / (self.round + 2)", "2 / self.round", "ZeroDivisionError", True),
        ("class Prices(Message):", "class Prices(Message)", "SyntaxError", True),
        ("self.view.latency(self.order, rows)", "rows", "answer gave the shape", False),
        ("latency(self.order, rows)", "latency(self.order, rows) * np.nan", "not finite", False),
        ("Prices(self.price, self.step)", "Latencies(self.price)", "does not list", False),
        ("Prices(self.price, self.step)", "Prices(self.price, 'big')", "not of its type", False),
        ("return self.averages.mixes(rows)", "return []", "0 schedules for 4", False),
        ("Share(o, s[row], p)", "Share(o, s[row] / 2, p)", "do not make up 1", False),
        ("    step: float", "    step: dict", "cannot go in a frame", False),
    ],
)
def test_a_mistake_gives_the_users_own_file_and_line(tmp_path, cli, old, new, words, exact_line):
    exchange, line = edited(tmp_path, old, new)
    done = cli(
        "run", "four-aggregators", "--backend", "local", "--max-rounds", 2, "--exchange", exchange
    )
    message = " ".join(done.stderr.split())
    assert done.status == 2 and words in message and "Traceback" not in message
    assert f"mine.py, line {line if exact_line else ''}" in message


@pytest.mark.ray
def test_it_reaches_actors_that_do_not_have_the_file(tmp_path, ray_cluster):
    shutil.copy(EXAMPLES / "gradient.py", source := tmp_path / "gone.py")

    def progress(stage, done=0, total=None):
        source.unlink(missing_ok=True)

    options = {"max_rounds": 5, "actors": 1}
    result = m2msched.run(NETWORK, exchange=f"{source}:exchange", progress=progress, **options)
    assert result.history == run_locally(NETWORK, exchange=GRADIENT, **options).history
    exchange, line = edited(tmp_path, "2 / (self.round + 2)", "2 / self.round")
    with pytest.raises(m2msched.InputError, match=f"mine.py, line {line}"):
        m2msched.run(NETWORK, exchange=exchange, **options)
