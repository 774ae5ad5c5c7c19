"""Reading, checking, generating and writing scenarios.

A `Scenario` (core/scenario.py) is the paper's system model as arrays: M aggregators (MAs) that send
R classes of packets to one application server (AS). It comes from one of three forms, and all three
end in the same checks:

    a TOML file    `schema` → `scenario_file`, with `aggregators`  ─┐
    arrays         `arrays`, which `generator` also uses            ├→ `validity` → Scenario
    a result       `document`                                      ─┘

`sources` finds out which form a name or a path stands for. `shorthands` and `devices` turn the keys
that planners think in, such as a deadline or a count of devices, into the model's own values.
`node_files` reads only what one node needs, `writer` writes files, and `check` is the command.

A new key is a field of the Scenario, with a line in each form and one in the checks:

1. `schema`: declare it in its section, with its unit. Its docstring is its published description.
2. `scenario_file.assemble`, or `classes_of`: copy it into the Scenario. A key of an aggregator gets
   there through `aggregators.AggregatorColumns`, from both its section and the table's column.
3. `arrays.make_scenario`: take it as an argument.
4. `document`: type it as NotRequired, write it only where it is used, and read it back. If it
   changes results, it must also reach `fingerprint`.
5. `validity.check_arrays`: give its shape and range.
"""
