"""What `size` can be asked for. This module is light, so that `--help` can list it."""

from typing import Literal, TypeAlias

from m2msched.text.formatting import bit_rate, counted

Sized: TypeAlias = Literal["subcarriers", "server", "devices"]


def in_words(sized_for: Sized, amount: float) -> str:
    """Write an amount: `16 subcarriers`, `a server of 2 Mbit/s` or `1.25 times the devices`."""
    if sized_for == "subcarriers":
        return counted(int(amount), "subcarrier")
    if sized_for == "server":
        return f"a server of {bit_rate(amount)}"
    return f"{amount:,.10g} times the devices"


def share_in_words(share: float) -> str:
    """Write a share with all the digits that it was given: `20%` or `12.5%`."""
    return f"{100 * share:,.10g}%"
