"""Writes docs/schemas/ from the results' classes: `python tests/samples/schemas.py [NAME ...]`."""

import json
import sys
from pathlib import Path

import m2msched
from m2msched.results.stored import Stored, json_schema
from m2msched.scenarios.schema import json_schema as scenario_schema

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"
RESULTS = {
    public.command.replace(" ", "-"): public
    for public in (getattr(m2msched, name) for name in m2msched.__all__)
    if isinstance(public, type) and issubclass(public, Stored)
}


def main(names):
    for name in names or ["scenario", *RESULTS]:
        schema = scenario_schema() if name == "scenario" else json_schema(RESULTS[name])
        text = json.dumps(schema, indent=2, ensure_ascii=False) + "\n"
        (FOLDER / f"{name}.schema.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
