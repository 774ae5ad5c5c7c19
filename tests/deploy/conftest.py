import pytest
from real_processes import new_machine


@pytest.fixture
def machine():
    with new_machine() as made:
        yield made
