"""The agreement of an AS that has no scenario, and knows its network only from the hellos."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import psutil

from m2msched.core.allocation.greedy import Bidders
from m2msched.core.errors import DeadlineError, InputError
from m2msched.core.scenario import Scenario, Spectrum
from m2msched.core.schedule import Plan, Schedules
from m2msched.nodes.layout import Layout
from m2msched.nodes.ledger import Block
from m2msched.protocol import messages as m
from m2msched.protocol.exchanges.checks import checked_mix, checked_mixes
from m2msched.protocol.server import DirectAgreement
from m2msched.protocol.server_state import ServerSpec, Steps
from m2msched.protocol.stage1 import DirectAllocator
from m2msched.scenarios.node_files import ServerSetup
from m2msched.scenarios.validity import check_stability
from m2msched.solving.limits import check_run_fits
from m2msched.solving.settings import Settings


class OpenAgreement(DirectAgreement):
    """It makes the checks that `run` makes on a scenario, each as soon as it can.

    Args:
        setup: What the AS's file says.
        names: The MAs, by address.
        settings: The methods.
        holdings: Takes the MAs that have said hello, and gives the blocks that any MA may hold.
    """

    def __init__(
        self,
        setup: ServerSetup,
        names: Sequence[str],
        settings: Settings,
        holdings: Callable[[Collection[str]], dict[str, list[Block]]],
    ) -> None:
        site = ServerSpec(
            setup.classes, setup.rate, setup.preemption, len(names), setup.subcarriers
        )
        super().__init__(site, settings.exchange.exchange, settings.methods)
        self._setup = setup
        self._names = tuple(names)
        self._holdings = holdings
        self.layout: Layout | None = None
        """Where each MA's subcarriers lie. The hellos decide it, unless the links are fixed."""
        self.absent: list[str] = []
        """The MAs that never said hello. They count as having no traffic."""
        check_run_fits(self.network(), setup.where, settings, 0, psutil.virtual_memory().total)

    def both_stages(self) -> Steps[None]:
        """Play the whole protocol."""
        yield from self.stage_1()
        yield from self.stage_2()

    def greet(self) -> Steps[None]:
        yield from super().greet()
        network = self.network()
        self.absent = self.lost_names()
        if not network.totals.any():
            if self.absent:
                raise DeadlineError
            raise InputError(f"{network.name}: no aggregator has any traffic. Give some arrivals.")
        check_stability(network, network.name)
        if network.spectrum is None:
            return
        present = set(self._names) - set(self.absent)
        total = network.spectrum.subcarriers
        self.layout = Layout(self._names, network.fewest, total, self._holdings(present), present)
        if not self.layout.is_open:
            self._allocator = _GapAllocator(self, self.layout)

    def blocks(self) -> dict[str, Block]:
        """Return each MA's block, once both stages are over. With fixed links there are none."""
        if self.layout is None or self.subcarriers is None:
            return {}
        return self.layout.blocks(self.subcarriers)

    def lost_names(self) -> list[str]:
        """Name the MAs that never came, or fell silent."""
        return [self._names[k] for k in np.flatnonzero(self.lost)]

    def network(self) -> Scenario:
        """A hello gives the rate of one subcarrier and no gain, so `rates` holds that."""
        setup, heard, spectrum = self._setup, self.conditions(), None
        if setup.subcarriers is not None and setup.bandwidth is not None:
            spectrum = Spectrum(setup.subcarriers, setup.bandwidth, snr=np.nan)
        own = setup.where, setup.classes, setup.rate, setup.preemption
        delays = heard.delays if np.any(heard.delays) else None
        return Scenario(
            *own, self._names, heard.arrivals, heard.links, spectrum=spectrum, delays=delays
        )

    def plan(self) -> Plan:
        """Put together the agreed plan, once both stages are over."""
        side, classes = self.side, len(self.spec.classes)
        assert side is not None
        own = checked_mix(side.own_mix, side.own_mix(), classes, self.queue.disciplines)
        mixes, which = checked_mixes(side.mixes, np.arange(len(self._names)), classes)
        return Plan(self.subcarriers, Schedules.of(own, map(mixes.__getitem__, which.tolist())))


class _GapAllocator(DirectAllocator):
    """Stage 1 around subcarriers that must stay where they are.

    The MAs' bids know nothing of gaps, so the AS works out those of Algorithm 2 from the hellos.
    """

    def __init__(self, agreement: OpenAgreement, layout: Layout) -> None:
        super().__init__(agreement, agreement.conditions)
        self._layout = layout

    def allocate(self) -> Steps[None]:
        state = self._state
        queues = self._conditions().per_subcarrier
        bidders = Bidders(state.spec.classes, queues, state.queue.totals, state.methods.local)
        state.subcarriers = self._layout.share_out(bidders)
        yield from state.tell(m.Award(state.subcarriers, final=True))
