import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import m2msched
from m2msched.studies.paper.claims import simulated
from m2msched.studies.paper.experiments import half_width

NOISE = np.tile([-1.0, 1.0], 5)
"""Its mean has the half-width 0.754."""


@pytest.mark.parametrize(
    ("means", "verdict"),
    [
        ([0.8, 5], "holds"),
        ([0.7, 5], "undecided"),
        ([-0.8], "does not hold"),
        ([-0.8] + [5] * 40, "undecided"),  # One of so many cases may stray that far by chance.
        ([-2, 0.1], "does not hold"),
        ([math.nan], "undecided"),
    ],
)
def test_a_verdict_allows_for_simulation_error(means, verdict):
    cases = {f"case {k}": mean + NOISE for k, mean in enumerate(means)}
    assert simulated("", "", "", cases).verdict == verdict
    mirrored = {case: 3 - samples for case, samples in cases.items()}
    assert simulated("", "", "", mirrored, 3, at_most=True).verdict == verdict


def test_the_interval_is_students():
    assert half_width(NOISE) == pytest.approx(
        stats.ttest_1samp(NOISE, 0).confidence_interval().high
    )


def test_too_few_packets_are_refused(cli):
    done = cli("paper", "--packets", 100)
    assert (done.status, "10,000" in done.stderr) == (2, True)


def test_the_whole_paper_comes_from_one_command(cli, tmp_path):
    done = cli("paper", "--packets", 10_000, "--workers", 2, "--out", tmp_path)
    assert done.status == 0
    record = json.loads((tmp_path / "result.json").read_text())
    assert [int(figure["name"][:2]) for figure in record["figures"]] == list(range(2, 15))
    tables = {}
    for figure in record["figures"]:
        assert (tmp_path / f"{figure['name']}.png").read_bytes().startswith(b"\x89PNG")
        with (tmp_path / f"{figure['name']}.csv").open(encoding="utf-8") as file:
            tables[int(figure["name"][:2])] = list(csv.reader(file))[1:]

    def curve(number, name):
        return {float(x): float(y) for own, x, y, _ in tables[number] if own == name}

    for latency, utility in curve(2, "a = 4/s, b = 1 s").items():
        c, d = (1 + math.exp(4)) / math.exp(4), 1 / (1 + math.exp(4))
        assert utility == pytest.approx(
            1 - c * (1 / (1 + math.exp(4 - 4 * latency)) - d), abs=1e-12
        )
    assert (curve(4, "single-stage (SSO)")[7], curve(4, "iterative (IO)")[7]) == (5041, 8)
    assert [row[1] for row in tables[5]] == ["ma1", "ma2", "ma3", "server"]
    assert (curve(6, "case 1 (α)")[8], curve(6, "case 2 (γ)")[8]) == (5 * 769, 5 * 40319)
    assert curve(7, "theory, IO")[0.4] == pytest.approx(m2msched.solve("single-server").utility)
    assert curve(8, "proposed")[0.4] > 100 * curve(9, "proposed")[0.4]
    assert curve(12, "distributed")[4] == pytest.approx(0.978034, abs=1e-6)
    assert [curve(13, f"MA {k}, centralized")[4] for k in (1, 2, 3, 4)] == [16, 3, 10, 11]
    assert list(curve(14, "MA 2").values()) == [2, 2, 2, 2, 3, 3]

    # The manual's verdicts come from more packets. Fewer may leave one open, but not overturn it.
    manual = (Path(__file__).parents[2] / "docs" / "background" / "paper.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+?) \| (.+) \| \**(holds|does not hold)\** \|$", manual, re.MULTILINE)
    assert [row[0] for row in rows] == [claim["claim"] for claim in record["claims"]]
    for (_, found, verdict), claim in zip(rows, record["claims"], strict=True):
        if "±" in found:
            assert claim["verdict"] in (verdict, "undecided"), claim
        else:
            assert claim["verdict"] == verdict, claim
