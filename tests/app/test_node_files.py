import pytest

from m2msched import InfeasibleError, InputError, load_scenario
from m2msched.scenarios.node_files import load_aggregator, load_server

CLASSES = '[[class]]\nname = "alarm"\nsize = "10 B"\ndeadline = "1 s"\nevery = "10 s"\n'
BAND = '[spectrum]\nbandwidth = "80 Hz"\n'
PLANT = '[[aggregator]]\nname = "plant"\nsnr = "0 dB"\ndevices = 5\n'
FIXED = CLASSES + PLANT.replace('snr = "0 dB"', 'rate = "80 bps"')


@pytest.fixture
def file(tmp_path):
    def written(text):
        (tmp_path / "node.toml").write_text(text)
        return tmp_path / "node.toml"

    return written


def test_the_servers_file_needs_no_aggregators_and_no_traffic(file):
    text = f'[server]\nrate = "1 kB/s"\n{BAND}subcarriers = 9\n{CLASSES}timing = "aligned"'
    server = load_server(file(text))
    assert (server.classes.names, server.rate, server.subcarriers) == (("alarm",), 1000, 9)


def test_an_aggregators_file_needs_no_server_and_may_have_no_traffic(file):
    plant = load_aggregator(file(BAND + CLASSES + PLANT))
    assert (plant.name, plant.arrivals.tolist(), plant.shared) == ("plant", [0.5], True)
    assert plant.link == pytest.approx(10)
    assert load_aggregator(file(FIXED.replace("devices = 5", ""))).arrivals.tolist() == [0]


@pytest.mark.parametrize("source", ["power-outage", load_scenario("four-aggregators")])
def test_a_whole_scenario_serves_every_node(source):
    whole = load_scenario(source)
    assert load_server(source).rate == whole.server_rate
    for k, name in enumerate(whole.aggregators):
        node = load_aggregator(source, name)
        assert (node.link, node.arrivals.tolist()) == (whole.links[k], whole.arrivals[k].tolist())


@pytest.mark.parametrize(
    ("text", "name", "error", "message"),
    [
        (BAND + CLASSES, "plant", InputError, "has no aggregator. Add"),
        (FIXED, "plnat", InputError, "Did you mean 'plant'"),
        (BAND + CLASSES + PLANT + PLANT.replace("plant", "farm"), None, InputError, "several"),
        (FIXED.replace("= 5", "= 20"), None, InfeasibleError, "above 160 bps"),
    ],
)
def test_an_aggregator_that_cannot_start_is_told_why(file, text, name, error, message):
    with pytest.raises(error, match=message):
        load_aggregator(file(text), name)
