"""What can be checked of the Kubernetes manifest without Kubernetes."""

import os
import shlex
import subprocess
from importlib.metadata import version
from pathlib import Path

import jsonschema
import pytest
import yaml
from kuberay import JOB, submitter_command

from m2msched.deploy.ray.environment import client_settings


def test_the_job_asks_for_our_ray_a_token_and_no_usage_reports():
    cluster = JOB["spec"]["rayClusterSpec"]
    assert cluster["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]
    assert cluster["authOptions"] == {"mode": "token"}
    guard = {name: value for name, value in client_settings("").items() if "USAGE" in name}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        (container,) = group["template"]["spec"]["containers"]
        variables = {variable["name"]: variable.get("value") for variable in container["env"]}
        assert guard and guard.items() <= variables.items()
        assert group["rayStartParams"]["node-ip-address"] == "$POD_IP"


def test_every_pod_is_confined_alike():
    cluster = JOB["spec"]["rayClusterSpec"]
    groups = cluster["headGroupSpec"], *cluster["workerGroupSpecs"]
    for template in (JOB["spec"]["submitterPodTemplate"], *(group["template"] for group in groups)):
        pod = template["spec"]
        (container,) = pod["containers"]
        assert pod["automountServiceAccountToken"] is False
        assert pod["securityContext"]["runAsNonRoot"] is True
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"]["allowPrivilegeEscalation"] is False
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}


def test_the_entrypoint_passes_through_the_submitters_shell_unchanged(tmp_path):
    (tmp_path / "ray").write_text(
        '#!/bin/sh\n[ "$2" = submit ] && printf "%s\\n" "$@"; [ "$2" != status ]'
    )
    (tmp_path / "ray").chmod(0o755)
    printed = subprocess.check_output(
        submitter_command("http://head:8265"), env={"PATH": str(tmp_path)}, text=True
    ).splitlines()
    assert printed[printed.index("--") + 1 :] == shlex.split(JOB["spec"]["entrypoint"])


def closed(schema):
    """The schema with unknown keys forbidden, as `kubectl --validate=strict` reads it."""
    if not isinstance(schema, dict):
        return schema
    extra = {"additionalProperties": False} if "properties" in schema else {}
    return extra | {key: closed(value) for key, value in schema.items()}


@pytest.mark.skipif(
    "KUBERAY_CRD" not in os.environ, reason="set KUBERAY_CRD to KubeRay's ray.io_rayjobs.yaml"
)
def test_the_job_fits_kuberays_schema():
    definition = yaml.safe_load(Path(os.environ["KUBERAY_CRD"]).read_text())
    (v1,) = (entry for entry in definition["spec"]["versions"] if entry["name"] == "v1")
    validator = jsonschema.Draft4Validator(closed(v1["schema"]["openAPIV3Schema"]))
    validator.validate(JOB)
    assert not validator.is_valid(JOB | {"spec": JOB["spec"] | {"entrypiont": ""}})
