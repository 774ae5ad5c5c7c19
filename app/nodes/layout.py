"""Which subcarriers each MA gets: a block each, around the blocks that absent MAs hold.

The blocks that must stay where they are cut the spectrum into *gaps*. Usually there are none, so
there is one gap, and the MAs lie in it in the order of `--expect`.

An MA that holds a block stays in that block's gap, and keeps its place among its neighbours. Then
no MAs wait for each other in a circle at the handover. In such a circle, the rightmost MA would
wait for one to its left, so its block would start further left than before. And one to its left
would wait for it, so its block would start further right than before.

An MA that holds nothing is in nobody's way, and can go anywhere. So can one whose gap has become
too small, if its old block is left alone until it has moved.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from m2msched.core.allocation.greedy import Bidders
from m2msched.core.arrays import Ints
from m2msched.core.errors import InfeasibleError
from m2msched.nodes.ledger import Block
from m2msched.text.formatting import counted, some_names


@dataclass
class Gap:
    """Free subcarriers in a row, and the MAs that are to share them, by address from the left."""

    block: Block
    sharers: list[int] = field(default_factory=list)

    def room(self, counts: Ints) -> int:
        """Count the subcarriers that are left when the MAs have these many."""
        return self.block.size - int(counts[self.sharers].sum())


class Layout:
    """The place of each MA in the spectrum, before its count is known.

    Args:
        names: The MAs, by address.
        fewest: The subcarriers that each needs.
        total: The subcarriers that there are.
        holdings: The blocks that each MA may hold, the newest last, whether it is expected or not.
        present: The MAs that take part, and so can let go of theirs.

    Raises:
        InfeasibleError: The gaps cannot give each MA what it needs.
    """

    def __init__(
        self,
        names: Sequence[str],
        fewest: Ints,
        total: int,
        holdings: Mapping[str, list[Block]],
        present: Collection[str],
    ) -> None:
        self._names = names
        self._fewest = fewest
        self._total = total
        self.kept = {name: own[-1] for name, own in holdings.items() if own and name not in present}
        """The block of each absent MA that has one."""

        fixed = []
        anchors = {}
        for name, own in holdings.items():
            if own and name in present:
                anchors[names.index(name)] = own[-1]
                own = own[:-1]
            fixed += own
        self._gaps = self._place_holders(anchors, fixed)
        self._place_newcomers(anchors)

    @property
    def is_open(self) -> bool:
        """Whether all MAs share the whole spectrum, so that any allocation fits."""
        whole = self._gaps[0]
        return whole.block.size == self._total and len(whole.sharers) == len(self._names)

    def share_out(self, bidders: Bidders) -> Ints:
        """Run Algorithm 2 within each gap, and return each MA's count."""
        counts = self._fewest.copy()
        for gap in self._gaps:
            if not gap.sharers:
                continue
            sharers = np.array(sorted(gap.sharers))
            bids = bidders.gains(sharers, counts[sharers])
            for _ in range(gap.room(counts)):
                best = int(np.argmax(bids))
                winner = sharers[[best]]
                counts[winner] += 1
                (bids[best],) = bidders.gains(winner, counts[winner])
        for address, name in enumerate(self._names):
            if name in self.kept:
                counts[address] = self.kept[name].size
        return counts

    def blocks(self, counts: Ints) -> dict[str, Block]:
        """Return each MA's block, once the MAs have these counts."""
        blocks = dict(self.kept)
        for gap in self._gaps:
            first = gap.block.first
            for address in gap.sharers:
                blocks[self._names[address]] = Block(first, int(counts[address]))
                first += int(counts[address])
        return {name: blocks[name] for name in self._names}

    def _place_holders(self, anchors: dict[int, Block], fixed: list[Block]) -> list[Gap]:
        """Put each MA in the gap of its block. Those that cannot stay leave `anchors`."""
        while True:
            gaps = _gaps_between(fixed, self._total)
            homeless: list[int] = []
            for address in sorted(anchors, key=anchors.__getitem__):
                # A block may reach past the end of a spectrum that has shrunk.
                start = Block(min(anchors[address].first, self._total - 1), 1)
                home = next((gap for gap in gaps if gap.block.covers(start)), None)
                (homeless if home is None else home.sharers).append(address)
            for gap in gaps:
                if gap.room(self._fewest) < 0:
                    homeless.append(max(gap.sharers, key=lambda sharer: self._fewest[sharer]))
            if not homeless:
                return gaps
            fixed = [*fixed, *(anchors.pop(address) for address in homeless)]

    def _place_newcomers(self, anchors: Collection[int]) -> None:
        """Put each other MA in the gap with most room, the neediest first."""
        ordered = [gap.sharers == sorted(gap.sharers) for gap in self._gaps]
        for address in np.argsort(-self._fewest, kind="stable").tolist():
            if address in anchors or self._names[address] in self.kept:
                continue
            roomiest = max(self._gaps, key=lambda gap: gap.room(self._fewest), default=None)
            if roomiest is None or roomiest.room(self._fewest) < self._fewest[address]:
                raise InfeasibleError(self._no_room(address))
            roomiest.sharers.append(address)
        for gap, was_ordered in zip(self._gaps, ordered, strict=True):
            if was_ordered:
                gap.sharers.sort()

    def _no_room(self, address: int) -> str:
        need = f"{self._names[address]} needs {counted(int(self._fewest[address]), 'subcarrier')}"
        if not self.kept:
            return (
                f"{need} in a row, which cannot be freed while the aggregators hold parts of "
                "several earlier plans. Take them off the air, and name them in --release."
            )
        kept = some_names([f"{name} ({block})" for name, block in self.kept.items()], 6)
        return (
            f"{need} in a row, and there is no such room beside that of the absent {kept}. "
            "Start the absent too, or give --release for one that is off the air."
        )


def _gaps_between(fixed: Sequence[Block], total: int) -> list[Gap]:
    """List the runs of subcarriers that these blocks leave free."""
    gaps = []
    first = 0
    for block in [*sorted(fixed), Block(total, 1)]:
        end = min(block.first, total)
        if end > first:
            gaps.append(Gap(Block(first, end - first)))
        first = max(first, block.end)
    return gaps
