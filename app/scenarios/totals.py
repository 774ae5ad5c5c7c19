"""Rows of totals in a table of aggregators. Taken for a site, one would double the traffic.

The figures give such a row away in any language: it is the sum of the others. But a real site may
be that by chance, as with 100, 100 and 200 devices. So a row is refused only if it is also named as
a total, and otherwise gets a note.
"""

import re
from collections.abc import Sequence

import numpy as np

from m2msched.core.arrays import Flags, Floats
from m2msched.tables.headers import folded

_WORDS = (
    "total totals totale totali totaal totalt totaux totales totais subtotal sum summe summa somme "
    "somma soma suma som gesamt gesamtsumme gesamtergebnis insgesamt zwischensumme ergebnis all "
    "alle overall ensemble razem ogółem celkem spolu összesen ukupno skupaj kokku yhteensä ialt "
    "toplam jumlah tổng итого всего сумма разом всього общо σύνολο المجموع الإجمالي مجموع कुल รวม "
    "합계 총계 소계 合计 总计 小计 合計 總計 総計 小計 計 σ ∑"
)
_TOTAL = re.compile(rf"(?<!\w)(?:{'|'.join(folded(_WORDS).split())}|i alt|סה.כ)(?!\w)")
_MOST_SEARCHED = 5_000
"""A longer table is no hand-made spreadsheet, and only its ends are searched for such names."""


def named_totals(names: Sequence[str]) -> list[int]:
    """List the rows whose names have a word for a total, as "Summe" and "North total" do."""
    count = len(names)
    searched = range(count) if count <= _MOST_SEARCHED else (0, count - 1)
    return [row for row in searched if _TOTAL.search(folded(names[row]))]


def rows_of_totals(names: Sequence[str], traffic: Floats) -> Flags:
    """Flag the rows that are named as a total, and sum the rows above or below them."""
    count = len(names)
    named = named_totals(names)
    flags = np.zeros(count, np.bool_)
    if not named:
        return flags
    sites = traffic.copy()
    sites[named] = 0
    before = np.vstack([np.zeros(traffic.shape[1]), sites.cumsum(axis=0)])
    # A subtotal sums the sites up to the next total on one side, and a grand total sums all.
    for previous, row, following in zip([0, *named], named, [*named[1:], count], strict=False):
        sums = before[-1], before[row] - before[previous], before[following] - before[row]
        flags[row] = any(each.any() and _is_sum(traffic[row], each, 1e-2) for each in sums)
    return flags


def sum_of_the_others(traffic: Floats) -> int | None:
    """Find a row that has as much of every class as two or more others have together."""
    if np.count_nonzero(traffic.any(axis=1)) < 3:
        return None
    whole = traffic.sum(axis=0)
    row = int(traffic[:, whole.argmax()].argmax())
    return row if _is_sum(traffic[row], whole - traffic[row], 1e-3) else None


def _is_sum(row: Floats, total: Floats, rounding: float) -> bool:
    return bool(np.allclose(row, total, rtol=rounding, atol=0))
