import pytest
from testbed import new_network, skip_if_unavailable


@pytest.fixture
def network():
    """A hub to add hosts to. Mark the test `kernel`."""
    skip_if_unavailable()
    with new_network() as made:
        yield made
