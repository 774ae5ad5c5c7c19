"""The manifest's job, and the command that KubeRay makes of it."""

from pathlib import Path

import yaml

JOB = yaml.safe_load((Path(__file__).parents[1] / "deploy" / "rayjob.yaml").read_text())


def submitter_command(dashboard):
    """What the submitter pod runs, after `BuildJobSubmitCommand` of KubeRay 1.6 and 1.7.

    The entrypoint is pasted in unquoted, and the pod has none of the Ray containers' variables.
    """
    at = f"--address {dashboard}"
    submit = f"ray job submit {at} --no-wait --submission-id job -- {JOB['spec']['entrypoint']}"
    script = f"if ! ray job status {at} job >/dev/null 2>&1 ; then {submit} ; fi"
    return ["/bin/bash", "-ce", "--", f"{script} ; ray job logs {at} --follow job"]
