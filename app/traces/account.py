"""The account of a trace: what was read, what was kept, and what a size includes.

A record is not always a packet, and there will be kinds of record that no rule here knows. The
account lets a person see that: "3 packets, 180 kB" is plainly no day's traffic. So it is stored in
every result that rests on a trace, and `account_lines` words it for the terminal and the report.

The readers write into an `AccountBook` as they go. Its sums always agree:

    records + added − those left out = packets
"""

from typing import Literal, NamedTuple, TypeAlias

from typing_extensions import TypedDict

from m2msched.storage.bounds import Count, NonNegative
from m2msched.text.formatting import byte_count, counted, duration
from m2msched.text.problems import quoted
from m2msched.traces.options import Correction

SizeScope: TypeAlias = Literal["link", "payload", "unknown"]
"""Whether a trace's sizes include the headers on the link, leave them out, or do not say."""


class LeftOut(TypedDict):
    """The records that were no packets, for one reason."""

    reason: str
    records: Count
    why: str


class TraceAccount(TypedDict):
    """How a trace's records became packets."""

    kind: str
    """What the file was taken for, as in "an MQTT log"."""
    parts: Count
    """The files that were read, which are several in a folder or an archive."""
    records: Count
    added: Count
    """The further packets in records that hold several."""
    left_out: list[LeftOut]
    packets: Count
    bytes: NonNegative | None
    """The packets' sizes together, as they are used. None where the trace gives no size."""
    seconds: NonNegative
    """From the first packet to the last."""
    columns: dict[str, str]
    """The column or key that each role was read from."""
    scope: SizeScope
    sizes: str
    """What a size includes, in words."""
    notes: list[str]
    """What may make the packets differ from the real traffic."""


class Omission(NamedTuple):
    """A reason to leave records out."""

    reason: str
    why: str
    """Follows "Left out 6 records:"."""
    correction: Correction | None = None
    """The name by which `--keep` keeps them, if it can."""

    @property
    def explained(self) -> str:
        """The reason, and how to overrule it."""
        remedy = f" --keep {self.correction} counts them." if self.correction else ""
        return f"{self.why}.{remedy}"


class SizeMeaning(NamedTuple):
    """What the sizes in a trace's column stand for."""

    scope: SizeScope
    words: str
    """A sentence on what a size is."""
    header: float = 0.0
    """The bytes that a payload's size leaves out, where the format tells."""
    header_name: str = ""
    """Whose header that is, as in "LoRaWAN's header"."""
    is_header_sure: bool = False
    """Whether every packet has at least that header, so that it is added unasked."""


class AccountBook:
    """What has been read and corrected so far."""

    def __init__(self, keep: frozenset[str]) -> None:
        self._keep = keep
        self.parts = 0
        self.records = 0
        self.added = 0
        self.left_out: dict[Omission, int] = {}
        self.sniffer_bytes = 0
        """The bytes taken off the frames' lengths, as they never crossed the link."""

    def corrects(self, correction: Correction | None) -> bool:
        """Tell whether a correction is to be made, as it is unless `--keep` names it."""
        return correction not in self._keep

    def count(self, omission: Omission, records: int) -> None:
        """Enter records that were left out."""
        if records:
            self.left_out[omission] = self.left_out.get(omission, 0) + records

    def omissions(self) -> list[LeftOut]:
        """List what was left out, as the account holds it."""
        return [
            {"reason": omission.reason, "records": records, "why": omission.explained}
            for omission, records in self.left_out.items()
        ]


def account_summary(account: TraceAccount) -> str:
    """Give the account's first sentence, which has its figures."""
    parts = f" in {account['parts']:,} files" if account["parts"] > 1 else ""
    size = "" if account["bytes"] is None else f" of {byte_count(account['bytes'])} in all"
    return (
        f"Read {counted(account['records'], 'record')}{parts} as {account['kind']}, and kept "
        f"{counted(account['packets'], 'packet')}{size}, over {duration(account['seconds'])}."
    )


def correction_lines(account: TraceAccount) -> list[str]:
    """Say why the packets are more or fewer than the records."""
    lines = [
        f"Left out {counted(each['records'], 'record')}: {each['why']}"
        for each in account["left_out"]
    ]
    if account["added"]:
        lines.append(
            f"Found {counted(account['added'], 'more packet')} in records that hold several. "
            "--keep batches takes only the first of each."
        )
    return lines


def account_lines(account: TraceAccount) -> list[str]:
    """Give the sentences that follow the summary. The `notes` are not among them."""
    roles = ", ".join(f"{role} {quoted(name)}" for role, name in account["columns"].items())
    columns = f"Columns: {roles}. --column ROLE=NAME chooses others."
    return [*correction_lines(account), account["sizes"], columns]
