"""Users' own policies in the simulator: compiled or not, they act alike and fail clearly."""

import functools
import hashlib
import json
import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import plain_simulator as plain
import pytest

import m2msched
from m2msched import InputError
from m2msched.core.simulator.runs import replay
from m2msched.core.simulator.state import Arrivals
from m2msched.policies.named_policy import resolve_policy
from m2msched.policies.user_policy import UserPolicy

EXAMPLE = Path(__file__).parents[2] / "examples" / "shortest_first.py"
RATES = 0.5, 0.25
SCENARIO = m2msched.make_scenario(
    np.full((2, 3), 1e-3), size=2, deadline=1, server_rate=1, rates=RATES, classes=list("abc")
)
RNG = np.random.default_rng(0)
TRACE = Arrivals(
    RNG.exponential(2.4, 200).cumsum(), *RNG.integers(3, size=(2, 200)), RNG.exponential(2, 200)
)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def departures(policy, seed=0):
    built = resolve_policy(policy, "abc").build(SCENARIO, SCENARIO.links)
    return replay(SCENARIO, SCENARIO.links, built, TRACE, seed)[1].tolist()


def slowly(source):
    named = resolve_policy(source, "abc")
    vars(named.user)["_compiled"] = "the test forbids it."
    return named


def written(text):
    Path("mine.py").write_text(text)
    return "mine.py:policy"


def test_the_example_serves_the_shortest_and_is_compiled():
    named, shortest = resolve_policy(f"{EXAMPLE}:policy", "abc"), plain.least(lambda p, _: p.size)
    expected = plain.departures(TRACE, RATES, 1, lambda rate: shortest)
    assert departures(named) == pytest.approx(expected, rel=1e-12)
    assert named.notes == []
    assert named.code["sha256"] == hashlib.sha256(EXAMPLE.read_bytes()).hexdigest()


def following(kind, queues):
    return (kind + 1) % len(queues)


class Stateful:
    def __init__(self, classes):
        self.turn, self.total, self.sent = 0, 0, np.zeros(len(classes))

    def stamp(self, node, queues, kind, size):
        queues[kind].credit += size
        return queues[kind].credit

    def choose(self, node, queues):
        self.turn = following(self.turn + int(self.total + self.sent.max()), queues)
        while not queues[self.turn].packets:
            self.turn = following(self.turn, queues)
        self.total += queues[self.turn].tag % 1  # As an integer it would stay 0.
        self.sent[self.turn] += queues[self.turn].size
        return self.turn


def test_each_node_keeps_its_own_state_alike_in_machine_code_and_in_python():
    def at_node(rate):
        own, credits, tags = Stateful("abc"), [0.0] * 3, {}

        def pick(waiting, period, now):
            for packet in (packet for packet in period if packet not in tags):
                tags[packet] = credits[packet.kind] = credits[packet.kind] + float(packet.size)
            heads, queues = {p.kind: p for p in reversed(waiting)}, [m2msched.Queue()] * 3
            for kind, head in heads.items():
                queues[kind] = m2msched.Queue(1, float(head.size), tag=tags[head])
            return heads[own.choose(None, queues)]

        return lambda: pick

    expected, instance = plain.departures(TRACE, RATES, 1, at_node), Stateful("abc")
    compiled = resolve_policy(Stateful, "abc")
    for policy in (compiled, compiled, slowly(instance)):
        assert departures(policy) == pytest.approx(expected, rel=1e-12)
    assert compiled.notes == []
    assert (instance.total, instance.sent.sum()) == (0, 0)


def longest(node, queues, sign=1):
    return max(range(len(queues)), key=lambda kind: sign * queues[kind].packets)


class Listing:
    def __init__(self):
        self.log = []

    def choose(self, node, queues):
        self.log.append(node.now)
        return longest(node, queues)


@pytest.mark.parametrize(
    ("policy", "why"),
    [
        (longest, r"test_user_policies.py, line"),
        (Listing, "log is no number or NumPy array"),
        (functools.partial(longest, sign=2), "no plain function"),
    ],
)
def test_what_numba_cannot_compile_runs_slowly_with_a_note(policy, why):
    named = resolve_policy(policy, "abc")
    assert departures(named) == departures("max-weight")
    [note] = named.notes
    assert "plain Python" in note
    assert why in note


TURNS = """
import numpy as np

turns = np.zeros(1)


def policy(node, queues):
    {change}
    held = [kind for kind, queue in enumerate(queues) if queue.packets]
    return held[int(turns[0] + queues[0].weight) % len(held)]
"""


@pytest.mark.parametrize(
    "change",
    [
        "turns[0] += 1",
        "turns.fill(node.choices)",
        "np.add(turns, 1, turns)",
        "queues[0].weight += 1",
    ],
)
def test_a_change_that_machine_code_would_lose_or_keep_acts_as_in_python(change):
    source = written(TURNS.format(change=change))
    named = resolve_policy(source, "abc")
    assert departures(named) == departures(slowly(source))
    assert "mine.py, line" in named.notes[0]


class Rows:
    def __init__(self):
        self.table = np.zeros((3, 1))

    def choose(self, node, queues):
        for row in self.table:
            row[0] += 1
        held = [kind for kind, queue in enumerate(queues) if queue.packets]
        return held[int(self.table.sum() / 3) % len(held)]


def test_a_write_through_a_view_of_an_attribute_is_not_lost():
    assert departures(Rows) == departures(slowly(Rows))


def drawing(node, queues):
    held = [kind for kind, queue in enumerate(queues) if queue.packets]
    return random.choice(np.random.permutation(held)[:2].tolist())  # noqa: NPY002


def test_the_seed_fixes_a_slow_policys_draws_and_leaves_the_programs_own_alone():
    named, before = slowly(drawing), random.getstate()
    assert departures(named, 1) == departures(named, 1) != departures(named, 2)
    assert random.getstate() == before


@pytest.mark.parametrize("ending", ["", ", flush=True"], ids=["compiled", "slow"])
def test_what_a_policy_prints_stays_out_of_the_json(cli, ending):
    text = EXAMPLE.read_text().replace(
        "    return best", f"    print('hi'{ending})\n    return best"
    )
    done = cli("simulate", "single-server", "--policy", written(text), "--packets", 20, "--json")
    assert json.loads(done.stdout)["packets"] == 20
    assert "hi\n" in done.stderr
    assert ("plain Python" in done.stderr) == bool(ending)


MISTAKES = """
def policy(node, queues):
    if node.now > 90:
        return 3
    if node.now > 70:
        return -1
    if node.now > 50:
        return queues[7].packets
    if node.now > 30:
        return int(1 / (node.packets - node.packets))
    if node.now > 10:
        return None
    return 0
"""


@pytest.mark.parametrize("resolve", [slowly, lambda source: resolve_policy(source, "abc")])
def test_a_mistake_gives_the_users_file_and_line(resolve):
    named = resolve(written(MISTAKES))
    built = named.build(SCENARIO, SCENARIO.links)
    for time, message in [
        (0, r"line 2: the policy chose queue 0 \(a\), which is empty.* one of: 1\."),
        (20, "line 2: the policy returned None"),
        (40, "line 10: ZeroDivisionError"),
        (60, "line 8: IndexError"),
        (80, "line 2: the policy returned -1"),
        (99, "line 2: the policy returned 3"),
    ]:
        trace = Arrivals(np.array([time], float), np.array([1]), np.array([1]), np.ones(1))
        with pytest.raises(InputError, match=rf"^mine\.py, {message}"):
            replay(SCENARIO, SCENARIO.links, built, trace, 0)
    assert bool(named.notes) == (resolve is slowly)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("policy = 3", "mine.py:policy is no policy"),
        ("class policy: pass", "is no policy"),
        ("\ndef policy(queues): return 0", r"mine.py, line 2: it must take \(node, queues\)"),
        ("class policy:\n def choose(node, queues): ...", r"line 2: .*\(self, node, queues\)"),
        ("class policy:\n choose = 0\n def __init__(self): {}[1]", "mine.py, line 3: KeyError"),
        ("def policy(node, queues): return 0.9", "line 1: the policy returned 0.9"),
        ("def policy(node, queues):\n return queues[0].bytes", "line 2: AttributeError"),
    ],
)
def test_what_is_no_policy_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        departures(written(text))


def test_a_stored_name_never_loads_code():
    source = written("open('ran', 'w')")
    with pytest.raises(InputError, match="never loads code"):
        resolve_policy(source, "abc", stored=True)
    assert not Path("ran").exists()


def test_a_policy_reaches_a_process_that_lacks_its_file():
    from_file = resolve_policy(written(EXAMPLE.read_text()), "abc")
    Path("mine.py").unlink()
    shipped = pickle.dumps([from_file, resolve_policy(lambda node, queues: 2, "abc")])
    program = (
        "import pickle, sys; from m2msched import Node, Queue\n"
        "for each in pickle.load(sys.stdin.buffer):\n"
        "    print(each.user.scheduler.choose(Node(), [Queue(), Queue(1), Queue(1, 5)]))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], input=shipped) == b"1\n2\n"


def test_a_fingerprint_tells_apart_code_and_parameters():
    texts = [f"def policy(node, queues): return {kind}" for kind in (0, 1, 0)]
    first, second, again = (resolve_policy(written(text), "abc").fingerprint for text in texts)
    assert first == again != second
    one, two = (UserPolicy(functools.partial(longest, sign=n), ("a",)).digest() for n in (1, 2))
    assert one != two


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("order:b, a", (2, 0)),
        ("order:a,b,a", (1, 0)),
        ("priority:x.py", (3,)),
        ("order:b,b", "'b' comes twice"),
        ("order:b,", "no class is named ''"),
        ("order:bb", "Did you mean 'b'"),
        ("EDF", "Did you mean 'edf'"),
    ],
)
def test_an_order_is_read_by_its_classes_names(text, expected):
    classes = "a", "a,b", "b", "x.py"
    if isinstance(expected, tuple):
        assert resolve_policy(text, classes).order == expected
    else:
        with pytest.raises(InputError, match=expected):
            resolve_policy(text, classes)
