"""Writes docs/schemas/ from the models: `python tests/samples/schemas.py`."""

import json
from pathlib import Path

from m2msched.reporting.formats import RECORDS, json_schema
from m2msched.scenarios.schema import json_schema as scenario_schema

FOLDER = Path(__file__).parents[2] / "docs" / "schemas"


def main():
    schemas = {"scenario": scenario_schema()} | {name: json_schema(name) for name in RECORDS}
    for name, schema in schemas.items():
        text = json.dumps(schema, indent=2, ensure_ascii=False) + "\n"
        (FOLDER / f"{name}.schema.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
