"""The rule: no two MAs that hold a confirmed plan ever have the same subcarrier.

An MA *holds* the last plan that was confirmed to it. It goes on holding that while it is switched
off or cut off, while the nodes agree anew, and after an agreement that ends unconfirmed. So the
danger is never within one plan, whose blocks lie side by side. It is between plans.

The AS keeps a `Ledger` with each MA's `Claim`: all the subcarriers that it may be holding.

1. The AS confirms a block only when no other MA's claim touches it.
2. It adds the block to the MA's claim, and stores that, before it says so.
3. It takes the earlier block out of the claim only when the MA says that it has let go.

So a claim always covers what its MA holds, and no two claims overlap, whichever message is lost and
whichever program dies. When blocks move, the MAs are confirmed one after another, each once its
neighbours have made room. `layout` places the blocks so that none wait for each other in a circle.

That is the whole argument while there is one ledger. But a server may be started without its state,
or a second one with a state of its own, out of the first's hearing. Then the MAs' `Memory` keeps
the rule:

4. An MA says what it holds when it joins, and from then on takes no other server's word. Once it is
   ready for the plan, its claim is therefore known exactly.
5. An MA stores a plan's id before it says that it is ready, and names that plan when it next joins.
   If the ledger lacks the plan, the claims of all absent MAs are *unknown*, and touch every block.
6. The AS gives an MA new subcarriers only if a majority are ready. Any two majorities share an MA,
   so by 5 the later of two such plans learns of the earlier.

A block within what its MA holds already can harm nobody, and is always confirmed.

So the rule holds if the server always has the same `--state`, whatever the MAs forget. It also
holds if every MA has `--state` and all servers expect the same MAs, whatever the servers forget.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from m2msched.text.formatting import some_names


class Block(NamedTuple):
    """Some subcarriers in a row."""

    first: Annotated[int, Field(ge=0, lt=1 << 48)]
    size: Annotated[int, Field(ge=1, lt=1 << 48)]

    @property
    def end(self) -> int:
        """The index after its last."""
        return self.first + self.size

    def overlaps(self, other: "Block") -> bool:
        """Say whether the two have a subcarrier in common."""
        return self.first < other.end and other.first < self.end

    def covers(self, other: "Block") -> bool:
        """Say whether it has all of the other's subcarriers."""
        return self.first <= other.first and other.end <= self.end

    def __str__(self) -> str:
        if self.size == 1:
            return f"subcarrier {self.first}"
        return f"subcarriers {self.first} to {self.end - 1}"


class Memory(NamedTuple):
    """What an MA knows of earlier plans."""

    ready_for: str | None = None
    """The id of the last plan that it was ready for."""
    holds: list[Block] | None = None
    """Its block, or no block. It is None without `--state`, where the MA cannot know."""


class Claim(BaseModel):
    """What the AS knows of one MA's subcarriers."""

    model_config = ConfigDict(extra="forbid")

    blocks: list[Block]
    """All that it may hold, the newest last."""
    unknown: bool
    """Whether it may also hold a plan that the ledger lacks."""
    offered: list[str]
    """The ids of the plans that it may name as the last that it was ready for."""

    def touches(self, block: Block) -> bool:
        """Say whether the MA may hold any of these subcarriers."""
        return self.unknown or any(own.overlaps(block) for own in self.blocks)


class Ledger:
    """Every MA's claim. The AS stores it before it sends an offer or a confirmation.

    Args:
        claims: Those of an earlier run. An MA that is no longer expected keeps its own.
        expected: The MAs that the AS waits for.
        released: The MAs that the user says hold nothing.
    """

    def __init__(
        self, claims: Mapping[str, Claim], expected: Collection[str], released: Collection[str] = ()
    ) -> None:
        self.claims = {name: Claim(blocks=[], unknown=False, offered=[]) for name in expected}
        self.claims |= {name: claim.model_copy(deep=True) for name, claim in claims.items()}
        self._expected = set(expected)
        self._released = set(released)
        for name in self._released & self.claims.keys():
            self.claims[name].blocks = []
            self.claims[name].unknown = False
            if name not in self._expected:
                del self.claims[name]

    def holdings(self, present: Mapping[str, Memory]) -> dict[str, list[Block]]:
        """Return each MA's blocks, taking the word of those that are present and know."""
        held = {name: claim.blocks for name, claim in self.claims.items()}
        for name, own in present.items():
            # A state that shows no plan may be younger than the gateway's last plan, so the claim
            # stands, unless that may itself be out of date.
            is_doubtful = self.claims[name].unknown or self._is_foreign(name, own.ready_for)
            if own.holds is not None and (own.holds or is_doubtful):
                held[name] = own.holds

        # Two MAs may come with the same subcarrier, as when networks merge. Each would wait for
        # the other to let go, and so the rule could never be restored.
        by_start = sorted((block, name) for name in present for block in held[name])
        reach, holder = 0, ""
        for block, name in by_start:
            if block.first < reach:
                held[name] = held[holder] = []
            if block.end > reach:
                reach, holder = block.end, name
        return held

    def offer(self, plan_id: str, present: Mapping[str, Memory]) -> None:
        """Note that these MAs are offered a plan, and whether they know of one that we lack."""
        if any(self._is_foreign(name, own.ready_for) for name, own in present.items()):
            for name in self.claims.keys() - self._released:
                self.claims[name].unknown = True
        for name in present:
            self.claims[name].offered.append(plan_id)

    def settle(self, plan_id: str, ready: Mapping[str, Memory]) -> None:
        """Take the word of the MAs that are ready for a plan, and so have stayed with us."""
        held = self.holdings(ready)
        for name in ready:
            self.claims[name] = Claim(blocks=held[name], unknown=False, offered=[plan_id])

    def is_majority(self, ready: Collection[str]) -> bool:
        """Say whether these are most MAs. Of two halves, that with the first name counts."""
        if 2 * len(ready) == len(self._expected):
            return min(self._expected) in ready
        return 2 * len(ready) > len(self._expected)

    def has_already(self, name: str, block: Block | None) -> bool:
        """Say whether a block would give an MA no subcarrier beyond its claim."""
        return block is None or any(own.covers(block) for own in self.claims[name].blocks)

    def in_the_way(self, name: str, block: Block) -> set[str]:
        """Name the other MAs that may hold some of an MA's new block."""
        return {other for other, claim in self.claims.items() if claim.touches(block)} - {name}

    def confirm(self, name: str, block: Block | None) -> None:
        """Note that an MA may hold this block from now on, or still its earlier one."""
        if block is None:
            return
        apart = []
        for own in self.claims[name].blocks:
            if own.first <= block.end and block.first <= own.end:
                first = min(own.first, block.first)
                block = Block(first, max(own.end, block.end) - first)
            else:
                apart.append(own)
        self.claims[name].blocks = [*apart, block]

    def hold(self, name: str, block: Block | None) -> None:
        """Note that an MA holds this block, and has let go of any other."""
        self.claims[name].blocks = [] if block is None else [block]

    def _is_foreign(self, name: str, plan_id: str | None) -> bool:
        return plan_id is not None and plan_id not in self.claims[name].offered


class Handover:
    """The confirmation of one plan: which MAs may take their blocks, as others let go of theirs.

    Args:
        ledger: The claims, which it keeps up to date.
        blocks: The new block of each MA that is ready, or None with fixed links.
    """

    def __init__(self, ledger: Ledger, blocks: Mapping[str, Block | None]) -> None:
        self._ledger = ledger
        self._blocks = blocks
        self._has_majority = ledger.is_majority(blocks)
        self.waiting: dict[str, set[str]] = {}
        """The MAs that are not confirmed, each with those that are in its way."""
        self.confirmed: set[str] = set()
        """The MAs that are confirmed, and have yet to say that they hold the plan."""
        self.holding: set[str] = set()

        for name, block in blocks.items():
            if block is None or ledger.has_already(name, block):
                self.waiting[name] = set()
            elif self._has_majority:
                self.waiting[name] = ledger.in_the_way(name, block)
            else:
                self.waiting[name] = {name}  # It waits for itself, and so for ever.

    def confirm_next(self) -> list[str]:
        """Confirm the MAs in whose way nobody is any more, and return them."""
        free = [name for name, others in self.waiting.items() if not others]
        for name in free:
            del self.waiting[name]
            self._ledger.confirm(name, self._blocks[name])
        self.confirmed.update(free)
        return free

    def note_holding(self, name: str) -> None:
        """Take a confirmed MA's word that it has let go of its earlier block."""
        self.confirmed.remove(name)
        self.holding.add(name)
        self._ledger.hold(name, self._blocks[name])
        for others in self.waiting.values():
            others.discard(name)

    def obstacle(self, names: Iterable[str]) -> str:
        """Say why these waiting MAs cannot be confirmed, and what would mend that."""
        if not self._has_majority:
            return (
                "most of the aggregators are absent, and another server could be giving them the "
                "same subcarriers. Start them, or leave them out of --expect."
            )
        others = sorted(set[str]().union(*(self.waiting[name] for name in names)))
        if unknown := [name for name in others if self._ledger.claims[name].unknown]:
            return (
                f"{some_names(unknown, 12)} may hold subcarriers from a plan that this server has "
                "no record of. Agree again with every aggregator present, and always give the "
                "server the same --state. For one that is off the air, give --release."
            )
        return (
            f"{some_names(others, 12)} may still hold the same subcarriers from an earlier plan. "
            "Start all nodes again."
        )
