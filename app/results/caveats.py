"""Where a scenario is not what the formulas assume."""

import numpy as np

from m2msched.core.scenario import Scenario
from m2msched.text.formatting import some_names


def formula_caveats(scenario: Scenario) -> list[str]:
    """A remark for each reason why no verdict may rest on the formulas."""
    classes, reasons = scenario.classes, []
    if timed := [classes.names[i] for i in np.flatnonzero(classes.timed & (scenario.totals > 0))]:
        reasons.append(
            f"The traffic is not Poisson: the devices of {some_names(timed)} send by the clock. "
            "These figures take them to send at random, so they give no verdict. `simulate` does."
        )
    if storms := [storm.name for storm in scenario.storms]:
        reasons.append(
            f"The traffic is not Poisson in a storm ({some_names(storms)}). These figures leave "
            "storms out, so they give no verdict. `simulate --storm NAME` does."
        )
    if not scenario.lossless:
        reasons.append(
            "A full buffer drops packets. These figures take every buffer to be endless, so they "
            "give no verdict. `simulate` does."
        )
    return reasons
