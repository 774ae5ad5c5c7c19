"""Writes one small sample of each stored format: `python tests/samples/make.py`.

Run it once for a format. After that the samples stand for the files that users
hold, and a new format gets a folder of its own. So does a release that adds keys to a
format: `format-1-of-0.2.0` has what `make_results` gave in that one.
"""

from contextlib import chdir, suppress
from pathlib import Path

import m2msched
from m2msched.results.stored import FORMAT, write_record

FOLDER = Path(__file__).parent / f"format-{FORMAT}"
KEPT = {"result.json", "lookup.json", "frames.msgpack"}

SCENARIO = """\
format = 1
name = "three sites"
packet_sizes = "exponential"
aggregators = "aggregators.csv"

[server]
rate = "400 kbps"

[spectrum]
subcarriers = 12
bandwidth = "15 kHz"
snr = "10 dB"

[[class]]
name = "alarm"
size = "200 B"
deadline = "150 ms"
beta = 1.0

[[class]]
name = "telemetry"
size = "500 B"
a = 20
b = 0.15
beta = 0.6

[[class]]
name = "reading"
size = "1 kB"
size_cv = 0.3
deadline = "2 s"
beta = 0.3
"""
TABLE = """\
name,gain,alarm,telemetry,reading
plant,3.2,8,12,6
suburb,0.65,3,4,2
harbour,1.5,5,6,4
"""
RUN = {"backend": "local", "loss": 0.1, "seed": 3}
STUDY = {"exchange": ["alpha", "price"], "fan_in": [0, 2], "loss": 0.1, "wire": "udp", "seeds": 2}
SWEEP = {"vary": "traffic", "values": "0.5, 1, 1.5, 3", "policies": ["fcfs"], "packets": 5000}


def _stop_at(stage, count):
    def progress(now, done=0, total=None):
        if now.startswith(stage) and done >= count:
            raise KeyboardInterrupt

    return progress


def make_results(scenario):
    """Run every command but `paper`, each into a folder of its name in the current one."""
    m2msched.run(scenario, **RUN, out="run")
    m2msched.solve(scenario, out="solve")
    m2msched.simulate(scenario, policy="wfs", packets=5000, seed=1, out="simulate")
    m2msched.compare(scenario, policies=["optimal", "fcfs", "wrr"], packets=5000, out="compare")
    m2msched.sweep(scenario, **SWEEP, workers=1, out="sweep")
    m2msched.lookup(scenario, points=12, out="lookup")
    m2msched.track(scenario, blocks=8, correlation=0.5, backend="local", out="track")
    m2msched.overhead(scenario, out="overhead")
    m2msched.trace("run", turns=2, out="trace")


def make_study(scenario):
    """Write a study into `study`, and the journal of one that was cut short into `cut-study`."""
    m2msched.study(scenario, **STUDY, workers=1, out="study")
    with suppress(KeyboardInterrupt):
        stop = _stop_at("Running the study", 3)
        m2msched.study(scenario, **STUDY, workers=1, out="cut-study", progress=stop)


def make_real_links(scenario):
    """Write what 0.3.0 added for real links, each into a folder of its name in the current one."""
    options = {"exchange": "price", "local": "exact", "rounds": 3, "start": "listed"}
    m2msched.run(scenario, **options, wire="mqtts", backend="local", out="run")
    sized = m2msched.size(
        scenario, policy="order:alarm,telemetry,reading", headroom="20%", packets=5000, out="size"
    )
    m2msched.simulate("power-outage", policy="edf", packets=5000, out="simulate")
    exported = m2msched.export(sized, aggregator="plant", device="wwan0")
    Path("export").mkdir()
    write_record("export", exported.to_dict())


def main():
    FOLDER.mkdir()  # It fails where the format has its samples already.
    with chdir(FOLDER):  # Results record paths as they were given, so these must be relative.
        Path("scenario.toml").write_text(SCENARIO, encoding="utf-8")
        Path("aggregators.csv").write_text(TABLE, encoding="utf-8")
        make_results("scenario.toml")
        m2msched.paper(packets=10_000, out="paper")
        for path in Path().glob("*/*"):
            if path.name not in KEPT:
                path.unlink()
        with suppress(KeyboardInterrupt):
            m2msched.run("scenario.toml", **RUN, out="cut-run", progress=_stop_at("Stage 2", 1))
        with suppress(KeyboardInterrupt):
            stop = _stop_at("Sweeping", 2)
            m2msched.sweep("scenario.toml", **SWEEP, workers=1, out="cut-sweep", progress=stop)


if __name__ == "__main__":
    main()
