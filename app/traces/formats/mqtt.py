"""Logs of an MQTT client, such as mosquitto_sub writes with -F %j, -F %J or -v."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from m2msched.core.arrays import Floats
from m2msched.tables.headers import Column
from m2msched.text.notes import note
from m2msched.traces.account import Omission, SizeMeaning
from m2msched.traces.columns import spelled
from m2msched.traces.formats.json_logs import DECODER
from m2msched.traces.formats.plain import TraceFormat
from m2msched.traces.trace_table import TraceTable

RECORD_IT = "Record it with: mosquitto_sub -t '#' -R -F %j"

_RETAINED = Omission(
    "retained",
    "retained, and given to the recorder from the broker's store as it joined",
    "retained",
)
_RETAIN_KEYS = ("retain", "retained")
_PAYLOAD_KEYS = ("payloadlen", "payloadlength", "payloadsize", "payload")
_TCP_AND_IP = 40
_PUBLISH = 4
"""The bytes of a PUBLISH's type, its length, and the length of its topic."""

_LINE = re.compile(r"(?:(\d{4}-\d\d-\d\d[T ]\d\d:\S+|\d{10}(?:\.\d+)?) )?(\S.*?) (\{.*|\S*)")
"""An optional time, the topic and the payload."""
_VERBOSE = re.compile(r'^[^\t,;{"\n]+ \{\s*".*\}\s*$', re.MULTILINE)


def is_verbose_log(text: str) -> bool:
    """Tell whether a text's lines are each a topic and then JSON, as mosquitto_sub -v prints."""
    lines = [line for line in text[:100_000].split("\n")[:50] if line.strip()]
    return 2 * sum(bool(_VERBOSE.match(line)) for line in lines) > len(lines)


def verbose_records(text: str) -> Iterator[dict[str, Any]]:
    """Give each line of such a text as the record that -F %J would have written."""
    for found in re.finditer(r".*\S", text):
        line = _LINE.fullmatch(found[0])
        time, topic, payload = line.groups() if line else (None, found[0], "")
        record: dict[str, Any] = {"topic": topic}
        if time:
            record["tst"] = time
        is_json = payload.startswith("{")
        if time or is_json:
            record["payloadlen"] = str(len(payload.encode()))
        if is_json:
            with suppress(json.JSONDecodeError, RecursionError):
                record["payload"] = DECODER.decode(payload)
        yield record


class MqttLog(TraceFormat):
    """A table with a topic, and with some other mark of MQTT."""

    kind = "an MQTT log"
    keys = (*_RETAIN_KEYS, "qos")

    def fits(self, source: TraceTable) -> bool:
        return bool(source.outer("topic") and source.outer(*self.keys, *_PAYLOAD_KEYS))

    def packets(self, source: TraceTable) -> TraceTable:
        column = source.outer(*_RETAIN_KEYS)
        if column is None:
            return source
        source.use(column)
        is_retained = np.isin(np.strings.lower(source.cells(column)), ["1", "1.0", "true", "yes"])
        # The broker sends them together. Each run of them is one time that the recorder joined.
        runs = np.count_nonzero(np.diff(is_retained.astype(np.int8), prepend=0) > 0)
        if runs > 3 and source.book.corrects("retained"):
            note(
                f"{source.place}: retained messages come at {runs:,} places in this log. If the "
                "recorder did not join so often, it got the flag as the devices set it, and they "
                "are real traffic: give --keep retained."
            )
        return source.without(is_retained, _RETAINED)

    def sizes(self, source: TraceTable, column: Column, size: Floats) -> SizeMeaning | None:
        if spelled(source.name(column)) not in _PAYLOAD_KEYS:
            return None
        topic = source.outer("topic")
        assert topic
        header = _TCP_AND_IP + _PUBLISH + np.strings.str_len(source.cells(topic)).mean()
        if qos := source.outer("qos"):
            header += 2 * np.isin(source.cells(qos), ["1", "2"]).mean()  # The message's number.
        return SizeMeaning(
            "payload",
            "A size is that of the message's payload.",
            header=round(header),
            header_name="the headers of MQTT, TCP and IP",
        )
