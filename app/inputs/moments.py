"""Dates and times of day, in their usual spellings."""

from datetime import datetime

from dateutil import parser

from m2msched.core.errors import InputError
from m2msched.inputs.faults import quoted


def parse_moment(text: str) -> datetime:
    try:
        return parser.parse(text)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{quoted(text)} is not a time.") from error
