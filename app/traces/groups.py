"""Each packet's class and aggregator, the two roles whose values are names.

Both are read in the same steps:

1. A `GroupField` gives each row's value. It is a column, or one of a capture's fields, which an
   export may spread over several columns: a port is tcp.dstport in one row, udp.dstport in another.
2. A `Grouping` sorts the rows under labels, by the rules of `--column` if there are any.
   `choose_grouping` does these two steps, and picks the field where the user has not.
3. `label_indices` matches the labels to names: a scenario's, or else the trace's `own_names`.
"""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from m2msched.core.arrays import Ints
from m2msched.core.errors import InputError
from m2msched.tables.headers import Column, folded
from m2msched.tables.table import Cells
from m2msched.text import limits
from m2msched.text.notes import note
from m2msched.text.problems import Problems, quoted, suggestion
from m2msched.traces.columns import ADDRESSES, FIELDS, LEFT_OUT, USUAL, ColumnChoice, spelled
from m2msched.traces.trace_table import TraceTable


class GroupField(NamedTuple):
    """Each row's value, and the columns that hold it."""

    name: str
    values: Cells
    columns: list[Column]


def _find_field(source: TraceTable, role: str, name: str) -> GroupField | None:
    """Find the column of this name; or else a capture's field, from where an export has it."""
    columns = source.header.named(name)
    name = spelled(name)
    # tshark's JSON has udp.port and the like, which are not the fields that they end in.
    if columns and (name not in FIELDS or spelled(source.name(columns[0])) == name):
        column = source.only(role, columns)
        return GroupField(source.name(column), source.cells(column), [column])
    if name not in FIELDS:
        return None
    return _first_filled(source, name, FIELDS[name])


def _first_filled(source: TraceTable, name: str, names: tuple[str, ...]) -> GroupField | None:
    """Merge the columns with these `names` into one field, by each row's first filled cell."""
    found = [(key, fits[0]) for key, fits in source.header.ranked(names)]
    if not found:
        return None
    columns = [column for key, column in found if spelled(source.name(column)) == spelled(key)]
    if not columns:
        # A nested key that merely ends in one of the names counts only for want of any other.
        _, likeliest = found[0]
        columns = [likeliest]

    values = [""] * len(source.table)
    for column in columns:
        # tshark lists a field's values from the outermost header in.
        cells = source.cells(column).tolist()
        values = [
            value or cell.partition(",")[0] for value, cell in zip(values, cells, strict=True)
        ]
    shown = name if len(columns) > 1 else source.name(columns[0])
    return GroupField(shown, np.array(values, StringDType()), columns)


OTHER = "other"
"""The class of packets that lack the field, as ARP lacks a port."""


class Grouping(NamedTuple):
    """The rows of a trace, sorted under labels."""

    role: str
    field: GroupField
    labels: list[str]
    """In the order of their first rows. An empty one is a missing value."""
    codes: Ints
    """The index of each row's label, or -1 where a rule leaves the row out."""

    @property
    def is_literal(self) -> bool:
        """Whether the column bears the role's own name, so that it was written for this use."""
        return spelled(self.field.name) == self.role


def _group(role: str, field: GroupField, choice: ColumnChoice) -> Grouping:
    """Sort the rows under the labels that the choice's rules give to their values."""
    values = field.values.tolist()
    labels: dict[str, int] = {}
    code_of = {}
    for value in dict.fromkeys(values):
        # A column of ports with gaps comes from pandas as 502.0.
        is_whole = value.endswith(".0") and value[:-2].isdigit() and spelled(field.name) != role
        label = choice.label(value[:-2] if is_whole else value)
        if choice.rules and label == LEFT_OUT:
            code_of[value] = -1
        else:
            code_of[value] = labels.setdefault(label, len(labels))
    codes = np.fromiter(map(code_of.__getitem__, values), np.int64, len(values))
    return Grouping(role, field, list(labels), codes)


def _candidates(source: TraceTable, role: str, names: Sequence[str]) -> Iterator[Grouping]:
    """Group the rows by each of these columns that the trace has, and that is not empty."""
    for name in names:
        # Several columns of one name are an error only where that name is asked for.
        if len(source.header.named(name)) > 1 and name not in FIELDS:
            continue
        if (field := _find_field(source, role, name)) and (field.values != "").any():
            yield _group(role, field, ColumnChoice(name))


def choose_grouping(
    source: TraceTable,
    role: str,
    choice: ColumnChoice | None,
    known: Sequence[str] | None,
    preferred: Sequence[str],
) -> Grouping | None:
    """Group the rows by the user's column, the one named as the role, or else the likeliest.

    That is one which the format has `preferred`, or else a usual one, outer keys before inner ones.
    With a scenario's `known` names, it is the one of those in which most rows have such a name.
    The answer is None where no column fits, or where the scenario leaves no choice.
    """
    if choice is not None:
        if not (field := _find_field(source, role, choice.name)):
            raise source.unknown(role, choice.name)
        return _group(role, field, choice)
    field = _find_field(source, role, role)
    if field and spelled(field.name) == role:
        return _group(role, field, ColumnChoice(role))
    usual = [*preferred, *sorted(USUAL[role], key=source.header.depth)]
    if known is None:
        most = limits.CLASSES if role == "class" else limits.AGGREGATORS
        groupings = _candidates(source, role, usual)
        return next((grouping for grouping in groupings if len(grouping.labels) <= most), None)
    if len(known) == 1:
        return None
    names = set(map(folded, known))

    def matches(grouping: Grouping) -> int:
        fits = np.array([folded(label) in names for label in grouping.labels])
        return int(fits[grouping.codes].sum())

    if role == "class":
        # Classes are needed, so even a column with no match is taken, for the error to show.
        return max(_candidates(source, role, usual), key=matches, default=None)
    best = max(_candidates(source, role, [*usual, *ADDRESSES]), key=matches, default=None)
    return best if best and matches(best) else None


def own_names(source: TraceTable, grouping: Grouping, blank: str, rows: Ints) -> list[str]:
    """Make names of the labels that these `rows` have. An empty label is called `blank`.

    Labels that differ only in how their accents are encoded are one name.
    """
    labels = (grouping.labels[at] for at in np.unique(grouping.codes[rows]).tolist())
    forms: dict[str, str] = {}
    for name in (_printable(label) or blank for label in labels):
        forms.setdefault(unicodedata.normalize("NFKC", name), name)
    names = list(forms.values())
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(folded(name), name)) != name:
            note(
                f"{source.place}: {quoted(first)} and {quoted(name)} are kept apart. If they are "
                f"one {grouping.role}, spell them alike."
            )
            break
    return names


def _printable(label: str) -> str:
    """Replace the characters that no name may hold with spaces."""
    return re.sub(r"[\0-\x1f\x7f-\x9f\u2028\u2029]", " ", label).strip()


def label_indices(
    source: TraceTable, grouping: Grouping, names: Sequence[str], blank: str, rows: Ints
) -> Ints:
    """Find the label of each of these `rows` in `names`, or raise for those that are not there.

    An empty label stands for the name `blank`, but is a slip in a column that was written for this
    use. A label may differ from its name in letter case or spacing, if only one name then fits.
    """
    source.use(*grouping.field.columns)
    exact = {name: at for at, name in enumerate(names)}
    blank = "" if grouping.is_literal else blank
    labels = [label or blank for label in grouping.labels]
    if strays := set(labels).difference(exact):
        spellings = list(map(folded, names))
        counts = Counter(spellings)
        loose = {name: at for at, name in enumerate(spellings) if counts[name] == 1}
        for label, name in zip(strays, map(_printable, strays), strict=True):
            exact[label] = exact.get(name, loose.get(folded(name), -1))
    found = np.array([exact[label] for label in labels], np.int64)[grouping.codes[rows]]
    if (found < 0).any():
        raise _unknown(source, grouping, names, rows[found < 0])
    return found


def _unknown(
    source: TraceTable, grouping: Grouping, names: Sequence[str], rows: Ints
) -> InputError:
    """Make the error for unknown labels, which names each once, at its first row."""
    role = grouping.role
    field = grouping.field
    labels, firsts, counts = np.unique(grouping.codes[rows], return_index=True, return_counts=True)

    def describe(at: int) -> tuple[str, str]:
        label = grouping.labels[labels[at]]
        more = counts[at] - 1
        place = source.table.place(int(rows[firsts[at]]), field.name)
        also = f", here and in {more:,} more" if more else ""
        if not label:
            return place, f"the cell is empty{also}. Fill it in."
        return place, f"the {role} {quoted(label)} is unknown{also}. {suggestion(label, names)}"

    problems = Problems()
    problems.add_each(np.ones(len(labels), np.bool_), describe)
    if not grouping.is_literal:
        rule = f"{role}={field.name}:{grouping.labels[labels[0]][:60]}={names[0]},*={LEFT_OUT}"
        problems.add(
            source.place,
            f"say which value is which {role}, as in --column {shlex.quote(rule)}, where "
            f"*={LEFT_OUT} leaves "
            "out the other packets. Or choose another column.",
        )
    return InputError("\n".join(problems.found))
