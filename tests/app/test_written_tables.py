"""Any table that we write reads back the same."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from m2msched import generate, load_scenario
from m2msched.scenarios.document import fingerprint
from m2msched.scenarios.writer import write_table
from m2msched.tables.table import read_table

# Readers and writers work in blocks whose lengths are powers of two.
EDGES = [2**power * times + off for power, times in [(9, 1), (9, 3), (12, 1)] for off in (-1, 0, 1)]
PIECES = [*"aZ0159 ,;.'\"=+-@#|\\é水\N{NO-BREAK SPACE}", "1,5", "1.125", "nan", "sep=", "name"]
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).map(str.strip)
NUMBERS = st.floats(0, 1e30) | st.integers(0, 10**6).map(lambda whole: whole / 1000)


@settings(max_examples=50, deadline=None)
@given(
    rows=st.integers(1, 40) | st.sampled_from(EDGES),
    names=st.lists(NAMES.filter(bool), min_size=1, max_size=5),
    numbers=st.lists(NUMBERS, min_size=1, max_size=7),
    width=st.integers(1, 3),
)
@example(rows=511, names=["a"], numbers=[1.0], width=1)
@example(rows=2, names=["1,5", "2,5"], numbers=[1.125], width=2)
@example(rows=2, names=["'=a", "=a"], numbers=[0.0], width=1)
def test_a_table_of_any_size_reads_back_the_same(tmp_path_factory, rows, names, numbers, width):
    path, columns = tmp_path_factory.getbasetemp() / "table.csv", [f"c{i}" for i in range(width)]
    names = [names[row % len(names)] for row in range(rows)]
    values = np.resize(numbers, (rows, width))
    write_table(path, columns, names, values)
    table = read_table(path, ["name", *columns])
    assert table.texts("name") == names
    assert [table.numbers(column).tolist() for column in columns] == values.T.tolist()


@pytest.mark.parametrize("rows", EDGES)
def test_a_generated_network_of_any_size_loads_back_exactly(tmp_path, rows):
    scenario = generate(rows, classes=2, out=tmp_path)
    assert fingerprint(load_scenario(tmp_path)) == fingerprint(scenario)
