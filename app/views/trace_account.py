"""The account of a trace, in the view of any result that rests on one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from m2msched.traces.account import TraceAccount, account_lines, account_summary
from m2msched.views.parts import Bullets, View, ViewSection


def account_section(account: TraceAccount) -> ViewSection:
    """Say what was read, what was kept, and what a size includes."""
    return ViewSection("The trace", [account_summary(account), Bullets(account_lines(account))])


def with_trace_account(view: View, trace: Mapping[str, Any] | None) -> View:
    """Open a view's sections with the account in a result's `trace`, and warn of its notes.

    The view stays as it is if there was no trace, or if an earlier release made the result.
    """
    account = trace and trace.get("account")
    if not account:
        return view
    return replace(
        view,
        sections=[account_section(account), *view.sections],
        warnings=[*account["notes"], *view.warnings],
    )
