"""The report of `size`."""

from collections.abc import Iterator

from m2msched.reporting.layout import (
    MOST_ROWS,
    Bullets,
    Cell,
    Finding,
    Page,
    Part,
    Section,
    Table,
    Tag,
    Tone,
)
from m2msched.reporting.sections import assumptions
from m2msched.reporting.sections.deadlines import (
    deadline_table,
    in_class_order,
    sites_section,
    summary_tag,
    tone,
)
from m2msched.reporting.sections.findings import bottleneck
from m2msched.reporting.sections.network import Links, allocation_section, network_section
from m2msched.reporting.sections.schedules import policy_in_words, schedules_section
from m2msched.results.headline import headline
from m2msched.sizing.choices import in_words
from m2msched.sizing.examining import CONFIDENCE
from m2msched.sizing.result import Sizing
from m2msched.text.formatting import listed

_SUBJECTS = {
    "subcarriers": "The fewest subcarriers that meet every deadline",
    "server": "The slowest server that meets every deadline",
    "devices": "The most devices with which every deadline is met",
}
_ONE_STEP = {
    "subcarriers": "With one subcarrier fewer at the site",
    "server": "With a slightly slower server",
    "devices": "With slightly more devices",
}


def size_page(result: Sizing) -> Page:
    scenario, worst_site = result.scenario, in_class_order(result.scenario, result.worst_site)
    shared_out = result.subcarriers is not None
    links = Links.of(scenario, result.subcarriers) if shared_out else Links.fewest(scenario)
    state = "as it was given" if result.amount is None else "at that size"
    sections = [
        assumptions.assumptions_section(scenario, _assumed(result), result.trace is not None),
        _evidence(result),
        _policies(result),
        sites_section(scenario, worst_site, result.sites),
        network_section(links, f"This is the network {state}, as result.json holds it."),
    ]
    if shared_out:
        sections.append(allocation_section(links))
    if result.schedules:
        sections.append(schedules_section(result.schedules))
    return Page(
        _SUBJECTS[result.sized_for],
        Tag(result.answer, _tone(result)),
        [
            _answer(result),
            Finding("Policy", result.policy, f"The rule: {policy_in_words(result.policy)}."),
            _binding(result) or bottleneck(worst_site, links),
        ],
        deadline_table(scenario, worst_site, result.late, f"Deadlines {state}"),
        result.caveats,
        sections,
    )


def _tone(result: Sizing) -> Tone:
    """Green says that the network will do as it is, and not only that an answer was found."""
    if result.amount is None or not result.found:
        return "bad" if result.amount is None else "doubt"
    more = result.amount - result.given
    falls_short = more < 0 if result.sized_for == "devices" else more > 0
    return "plain" if falls_short else tone(result.worst_site.values())


def _shown(result: Sizing, value: float | None) -> str:
    return "Nothing suffices" if value is None else in_words(result.sized_for, value)


def _answer(result: Sizing) -> Finding:
    topic, detail = "Needed", f"The scenario has {_shown(result, result.given)}."
    if result.sized_for == "devices":
        more = [f"{count:+,} of {name}" for name, count in (result.more_devices or {}).items()]
        topic, detail = "Room for", f"That is {listed(more)}." if more else "Traffic grows alike."
    if not result.found and result.amount is not None:
        topic, detail = "Estimate", f"{detail} This answer could not be confirmed."
    return Finding(topic, _shown(result, result.amount), detail)


def _binding(result: Sizing) -> Finding | None:
    if not result.one_step_less:
        return None
    first = result.one_step_less[0]
    what = " at ".join(filter(None, (first["class_name"], first["aggregator"])))
    return Finding("What binds", what, f"{_ONE_STEP[result.sized_for]}: {first['explanation']}")


def _assumed(result: Sizing) -> Iterator[str]:
    if result.trace is not None:
        yield assumptions.replayed(result.trace["path"], result.trace["sha256"])
    else:
        storms = filter(None, (condition["storm"] for condition in result.conditions))
        yield from assumptions.simulated_traffic(result.scenario, storms)
    bases = {condition["basis"] for condition in result.conditions}
    yield from [assumptions.FORMULAS] * ("formulas" in bases)
    yield from [assumptions.measured(CONFIDENCE)] * ("simulation" in bases)
    yield from assumptions.users_code("policy", result.code)


def _evidence(result: Sizing) -> Section:
    rows: list[list[Cell]] = []
    for each in result.conditions:
        usual = "Normal traffic" if result.trace is None else "The trace"
        packets = f"{each['packets']:,}" if each["packets"] else "–"
        name = f"Storm {each['storm']}" if each["storm"] else usual
        rows.append([name, summary_tag(each["worst_site"]), each["basis"], packets])
    header = "Traffic", "Deadlines", "Judged by", "Packets"
    parts: list[Part] = [headline(result.worst_site)]
    parts += [Table("The answer, checked", header, rows, 3)] * bool(rows)
    shortfalls = [each["explanation"] for each in result.one_step_less]
    if len(shortfalls) > MOST_ROWS:
        shortfalls[MOST_ROWS - 1 :] = [
            f"The result lists {len(shortfalls) - MOST_ROWS + 1:,} more."
        ]
    for opening, items in (
        (f"{_ONE_STEP[result.sized_for]}:", shortfalls),
        ("What is proven:", result.proven),
        ("What is only measured:", result.measured),
    ):
        parts += [opening, Bullets(items)] if items else []
    return Section("The evidence", parts)


def _policies(result: Sizing) -> Section:
    rows = [
        (
            *(each["policy"], policy_in_words(each["policy"])),
            *("confirmed" if each["confirmed"] else "estimated", _shown(result, each["amount"])),
        )
        for each in result.tried[:MOST_ROWS]
    ]
    note = f"The search tried {result.policies_tried:,} in all. An estimate is a hopeful one."
    table = Table("What each gives", ("Policy", "Rule", "Basis", "Answer"), rows, 3, note)
    return Section("The policies", [table] * bool(rows))
