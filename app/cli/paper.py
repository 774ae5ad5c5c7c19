"""`m2msched paper`."""

from collections import Counter
from typing import Annotated

import m2msched
from m2msched.cli.options import (
    Json,
    Out,
    Seed,
    WorkersOption,
    packets_option,
)
from m2msched.cli.terminal import (
    note,
    print_json,
    print_table,
    progress,
    say,
)
from m2msched.views.parts import ViewTable


def paper(
    packets: Annotated[
        int, packets_option("For each simulated point. Fewer is quicker.")
    ] = 1_000_000,
    seed: Seed = 0,
    workers: WorkersOption = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Redraw the paper's 13 figures into --out, and test each claim in its text."""
    if not out and not as_json:
        note("Without --out DIR this tests the claims, but draws no figures.")
    with progress() as show:
        result = m2msched.paper(packets=packets, seed=seed, workers=workers, out=out, progress=show)
    verdicts = Counter(claim.verdict for claim in result.claims)
    if as_json:
        print_json(result.to_dict())
    else:
        rows = [[claim.verdict, f"{claim.claim}\n{claim.found}\n"] for claim in result.claims]
        header = ["Verdict", "Claim, and what was found"]
        print_table(ViewTable("The paper's claims, ± 95%", header, rows, text_columns=2))
        holding = verdicts["holds"]
        failing = verdicts["does not hold"]
        say(f"{holding} of {len(result.claims)} hold, and {failing} do not.")
        if out:
            say(f"Wrote {len(result.figures)} figures, their tables and the claims to {out}.")
    if verdicts["undecided"]:
        note(f"Simulation error leaves {verdicts['undecided']} undecided. Raise --packets.")
