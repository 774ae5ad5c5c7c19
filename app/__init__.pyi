"""The public API. A line here adds a name to it."""

from m2msched.core.errors import ClusterError as ClusterError
from m2msched.core.errors import InfeasibleError as InfeasibleError
from m2msched.core.errors import InputError as InputError
from m2msched.core.scenario import Scenario as Scenario
from m2msched.deploy.cluster import Cluster as Cluster
from m2msched.deploy.cluster import cluster_status as cluster_status
from m2msched.deploy.cluster import join_cluster as join_cluster
from m2msched.deploy.cluster import start_cluster as start_cluster
from m2msched.deploy.cluster import stop_cluster as stop_cluster
from m2msched.reporting.report import Report as Report
from m2msched.reporting.report import report as report
from m2msched.results.result import Result as Result
from m2msched.results.result import RunResult as RunResult
from m2msched.results.result import load_result as load_result
from m2msched.scenarios.checking import Check as Check
from m2msched.scenarios.checking import check as check
from m2msched.scenarios.from_arrays import make_scenario as make_scenario
from m2msched.scenarios.generating import generate as generate
from m2msched.scenarios.loading import load_scenario as load_scenario
from m2msched.scenarios.writing import init as init
from m2msched.simulation.comparing import compare as compare
from m2msched.simulation.dispatcher import Dispatcher as Dispatcher
from m2msched.simulation.results import ClassLatency as ClassLatency
from m2msched.simulation.results import Comparison as Comparison
from m2msched.simulation.results import Simulation as Simulation
from m2msched.simulation.simulating import simulate as simulate
from m2msched.solving.centralized import solve as solve
from m2msched.solving.distributed import run as run
from m2msched.solving.settings import RunOptions as RunOptions
from m2msched.studies.exchanges import Overhead as Overhead
from m2msched.studies.exchanges import overhead as overhead
from m2msched.studies.paper.reproducing import Paper as Paper
from m2msched.studies.paper.reproducing import paper as paper
from m2msched.studies.points import SweepPoint as SweepPoint
from m2msched.studies.sweeping import Sweep as Sweep
from m2msched.studies.sweeping import sweep as sweep
from m2msched.studies.tracing import Trace as Trace
from m2msched.studies.tracing import trace as trace
from m2msched.text.notes import InputNote as InputNote
from m2msched.tracking.following import track as track
from m2msched.tracking.lookup_table import LookupTable as LookupTable
from m2msched.tracking.lookup_table import lookup as lookup
from m2msched.tracking.results import Tracking as Tracking

__version__: str
