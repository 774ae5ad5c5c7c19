"""A packet's fragments and its bytes on a link, against counting and against sampled sizes."""

import numpy as np
import pytest

from m2msched.core.framing import Framing

UDP = Framing(header=28, mtu=1500)


@pytest.mark.parametrize(
    ("size", "fragments"),
    [(0, 1), (1, 1), (1472, 1), (1472 + 1e-10, 1), (1472.001, 2), (2944, 2), (500_000, 340)],
)
def test_a_packet_takes_a_header_for_each_fragment(size, fragments):
    assert UDP.cut(size) == (fragments, size + 28 * fragments)


def test_with_no_mtu_a_packet_goes_whole():
    assert Framing(header=28).cut(1e9) == (1, 1e9 + 28)


def test_exponential_sizes_make_a_geometric_count_of_fragments():
    size = np.array([10.0, 1000.0, 1e5, 1e9])
    mean, _ = UDP.moments(size, cv=np.ones(4))
    assert mean == pytest.approx(size + 28 / -np.expm1(-1472 / size), rel=1e-12)
    assert UDP.share_cut(size, np.ones(4)) == pytest.approx(np.exp(-1472 / size))


@pytest.mark.parametrize("size", [5, 40, 41, 300, 1e4, 1e8])
@pytest.mark.parametrize("cv", [0, 1e-3, 0.3, 1, 2])
@pytest.mark.parametrize("mtu", [None, 100])
def test_the_moments_are_those_of_sampled_packets(size, cv, mtu):
    framing = Framing(header=60, mtu=mtu)
    count = 100_000
    sizes = np.full(count, float(size))
    if cv:
        sizes = np.random.default_rng(1).gamma(cv**-2, size * cv**2, count)
    _, on_link = framing.cut(sizes)
    mean, link_cv = framing.moments(np.array([size], float), np.array([cv], float))
    assert mean[0] == pytest.approx(on_link.mean(), abs=4 * on_link.std() / count**0.5 + 1e-6)
    assert link_cv[0] * mean[0] == pytest.approx(on_link.std(), rel=0.03, abs=1e-5)
