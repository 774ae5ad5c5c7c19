"""The view of `size`: the answer, what binds it, and the evidence for it."""

from collections.abc import Iterator

from m2msched.results.headline import headline
from m2msched.results.verdicts import Tone, tone
from m2msched.sizing.choices import in_words, share_in_words
from m2msched.sizing.result import Condition, Shortfall, Sizing
from m2msched.text.formatting import listed
from m2msched.views import assumptions
from m2msched.views.deadlines import deadline_table, in_class_order, sites_section, summary_tag
from m2msched.views.findings import bottleneck_finding
from m2msched.views.network import Uplinks, allocation_section, network_section
from m2msched.views.parts import (
    MOST_ROWS,
    NO_VALUE,
    Bullets,
    Cell,
    Finding,
    Parts,
    ReportOnly,
    Tag,
    View,
    ViewSection,
    ViewTable,
    explanation,
)
from m2msched.views.schedules import policy_in_words, schedules_section
from m2msched.views.trace_account import with_trace_account

_MOST_SITES = 30
"""The subcarriers are the answer here, so more sites are listed than elsewhere."""
_NO_PREEMPTION = ", with no preemption"
_SUBJECTS = {
    "subcarriers": "The fewest subcarriers that meet every deadline",
    "server": "The slowest server that meets every deadline",
    "devices": "The most devices with which every deadline is met",
}
_ONE_STEP_LESS = {
    "subcarriers": "With one subcarrier fewer at the site",
    "server": "With a slightly slower server",
    "devices": "With slightly more devices",
}


def size_view(result: Sizing) -> View:
    """Show the network as it was sized or, where nothing suffices, as it was given."""
    scenario = result.scenario
    worst_site = in_class_order(scenario, result.worst_site)
    state = "as it was given" if result.amount is None else "at that size"
    if result.subcarriers is None:
        links = Uplinks.fewest(scenario)
    else:
        links = Uplinks.of(scenario, result.subcarriers)

    caption = f"Deadlines {state}"
    if result.amount is None and result.given_scenario is not None:
        caption = "Deadlines at the most that was tried"
    if result.headroom:
        caption += f", with {share_in_words(result.headroom)} more traffic"

    remark = f"This is the network {state}, as result.json holds it."
    sections: list[ViewSection | ReportOnly[ViewSection]] = [
        ReportOnly(lambda: _assumptions_section(result)),
        _evidence_section(result),
        ReportOnly(lambda: _policies_section(result)),
        ReportOnly(lambda: sites_section(scenario, worst_site, result.sites)),
        ReportOnly(lambda: network_section(links, remark)),
    ]
    if result.subcarriers is not None:
        failures = _failures_by_site(result)
        sections.append(allocation_section(links, with_one_fewer=failures, most_rows=_MOST_SITES))
    if schedules := result.schedules:
        sections.append(ReportOnly(lambda: schedules_section(schedules)))

    view = View(
        name=scenario.name,
        subject=_SUBJECTS[result.sized_for],
        headline=Tag(result.answer, _answer_tone(result)),
        findings=[
            _answer_finding(result),
            _policy_finding(result),
            _binding_finding(result) or bottleneck_finding(worst_site, links),
        ],
        deadlines=deadline_table(scenario, worst_site, result.late, caption=caption),
        warnings=result.caveats,
        sections=sections,
    )
    return with_trace_account(view, result.trace)


def _answer_tone(result: Sizing) -> Tone:
    """Green says that the network will do as it is, and not only that an answer was found."""
    if result.amount is None or not result.found:
        return "bad" if "missed" in result.verdict.values() else "doubt"
    if result.sized_for == "devices":
        will_do = result.given <= result.amount
    else:
        will_do = result.given >= result.amount
    return tone(result.worst_site.values()) if will_do else "plain"


def _amount_in_words(result: Sizing, amount: float | None) -> str:
    return "Nothing suffices" if amount is None else in_words(result.sized_for, amount)


def _answer_finding(result: Sizing) -> Finding:
    """Set the answer against what the scenario has."""
    if result.sized_for == "devices":
        topic = "Room for"
        more = [f"{count:+,} of {name}" for name, count in (result.more_devices or {}).items()]
        detail = f"That is {listed(more)}." if more else "Traffic grows alike."
    else:
        topic = "Needed"
        detail = f"The scenario has {_amount_in_words(result, result.given)}."
    if not result.found and result.amount is not None:
        # Only a result of an earlier release has an amount that was not shown to suffice.
        topic = "Estimate"
        detail += " This answer could not be confirmed."
    if result.amount is None and result.stopped:
        return Finding(topic, "Not known", detail)
    if result.stopped and result.best_possible not in (None, result.amount):
        extreme = "most" if result.sized_for == "devices" else "least"
        detail += f" The {extreme} could be {_amount_in_words(result, result.best_possible)}."
    return Finding(topic, _amount_in_words(result, result.amount), detail)


def _policy_finding(result: Sizing) -> Finding:
    """Say how nodes must choose their next packet, in words and then by the policy's name."""
    names = result.scenario.classes.names
    rule = policy_in_words(result.policy)
    answer = rule[0].upper() + rule[1:] if result.policy.partition(":")[0] != "priority" else rule
    detail = f"Its name is {result.policy}."
    if result.policy.startswith("order:") and result.schedules:
        order = result.schedules[0]["mix"][0]["order"]
        answer = "Fixed priority"
        detail = f"Every node serves {', then '.join(order)}."
        if len(names) == 1:
            return Finding("Policy", "First come, first served", "There is only one class.")
    if result.forgoes_preemption:
        detail += " The server never interrupts a packet."
    return Finding("Policy", answer, detail)


def _binding_finding(result: Sizing) -> Finding | None:
    """Name the class and the site that fail first with one step less, if the result has them."""
    if not result.one_step_less:
        return None
    first = result.one_step_less[0]
    what = first["aggregator"]
    if first["class_name"]:
        what = f"{first['class_name']} at {what}"
    detail = f"{_ONE_STEP_LESS[result.sized_for]}: {first['explanation']}"
    return Finding("What binds", what, detail)


def _failures_by_site(result: Sizing) -> dict[str, str]:
    """Say in a few words what would fail at each site with one subcarrier fewer."""
    if result.sized_for != "subcarriers":
        return {}
    return {each["aggregator"]: _failure(each) for each in result.one_step_less}


def _failure(shortfall: Shortfall) -> str:
    if shortfall["outcome"] == "overloaded":
        return "overloaded" if shortfall["amount"] else "no link"
    verb = "misses" if shortfall["outcome"] == "missed" else "is unsure"
    storm = "" if shortfall["storm"] is None else f" in {shortfall['storm']}"
    return f"{shortfall['class_name']} {verb}{storm}"


def _assumptions_section(result: Sizing) -> ViewSection:
    from_trace = result.trace is not None
    return assumptions.assumptions_section(result.scenario, _assumed(result), from_trace=from_trace)


def _assumed(result: Sizing) -> Iterator[str]:
    if result.trace is not None:
        yield assumptions.replayed_traffic(result.trace["path"], result.trace["sha256"])
    else:
        storms = [condition["storm"] for condition in result.conditions]
        yield from assumptions.simulated_traffic(result.scenario, storms)
    bases = {condition["basis"] for condition in result.conditions}
    if "formulas" in bases:
        yield assumptions.FORMULAS
    if "simulation" in bases:
        yield "Where the evidence says so, delays were measured in simulations."
    if result.headroom:
        yield (
            f"Every class at every site has {share_in_words(result.headroom)} more traffic than "
            "the scenario gives it. Counts of devices are rounded up."
        )
    yield from assumptions.users_code("policy", result.code)


def _evidence_section(result: Sizing) -> ViewSection:
    """Show how the answer was checked, and keep what is proven apart from what is measured."""
    parts: Parts = [headline(result.worst_site)]
    if result.conditions:
        header = ["Traffic", "Deadlines", "Judged by", "Packets"]
        rows = [_condition_row(result, condition) for condition in result.conditions]
        parts.append(ViewTable("The answer, checked", header, rows, text_columns=3))
    if result.one_step_less:
        parts.append(explanation(f"{_ONE_STEP_LESS[result.sized_for]}:"))
        parts.append(ReportOnly(lambda: _shortfalls(result)))
    if result.proven:
        parts += ["What is proven:", Bullets(result.proven)]
    if result.measured:
        parts += ["What is only measured:", Bullets(result.measured)]
    return ViewSection("The evidence", parts)


def _condition_row(result: Sizing, condition: Condition) -> list[Cell]:
    if condition["storm"]:
        traffic = f"Storm {condition['storm']}"
    else:
        traffic = "Normal traffic" if result.trace is None else "The trace"
    packets = f"{condition['packets']:,}" if condition["packets"] else NO_VALUE
    return [traffic, summary_tag(condition["worst_site"]), condition["basis"], packets]


def _shortfalls(result: Sizing) -> Bullets:
    """Explain in full what fails with one step less, for as many sites as a table would show."""
    items = [each["explanation"] for each in result.one_step_less]
    if len(items) > MOST_ROWS:
        kept = MOST_ROWS - 1
        items[kept:] = [f"The result lists {len(items) - kept:,} more."]
    return Bullets(items)


def _policies_section(result: Sizing) -> ViewSection:
    """List what each of the leading policies would need."""
    rows = [
        [
            each["policy"],
            policy_in_words(each["policy"])
            + _NO_PREEMPTION * each.get("forgoes_preemption", False),
            "confirmed" if each["confirmed"] else "estimated",
            _amount_in_words(result, each["amount"]),
        ]
        for each in result.tried[:MOST_ROWS]
    ]
    table = ViewTable(
        "What each gives",
        ["Policy", "Rule", "Basis", "Answer"],
        rows,
        text_columns=3,
        note=f"The search tried {result.policies_tried:,} in all. An estimate is a hopeful one.",
    )
    return ViewSection("The policies", [table] if rows else [])
