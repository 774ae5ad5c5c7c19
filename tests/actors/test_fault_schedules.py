import os

import pytest
from fault_schedules import check_all


def test_a_sample_of_fault_schedules_ends_right_or_honestly():
    assert 0 < check_all(range(40)) < 40


@pytest.mark.soak
@pytest.mark.parametrize("start", range(40, 2040, 250))
def test_thousands_of_fault_schedules_end_right_or_honestly(capsys, start):
    seed = os.environ.get("FAULT_SEED")
    seeds = range(start, start + 250) if seed is None else [int(seed)]
    losses = check_all(seeds)
    with capsys.disabled():
        print(f"\n{len(seeds) - losses} gave the clean run's result; {losses} named the MAs lost.")
