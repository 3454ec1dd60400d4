"""Scenarios that multicast or bind every interface, each in a network namespace of its own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NAMESPACE = ["unshare", "--net", "--map-root-user"]
LOOPBACK = 'ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo && exec "$@"'


def isolated(scenario):
    """What the function `scenario` returns there."""
    has_tools = shutil.which("unshare") and shutil.which("ip")
    if not has_tools or subprocess.run([*NAMESPACE, "true"]).returncode:
        pytest.skip("needs a network namespace: Linux, with unshare and ip")
    module = ".".join(Path(scenario.__code__.co_filename).relative_to(ROOT).with_suffix("").parts)
    program = f"import json, {module} as module; print(json.dumps(module.{scenario.__name__}()))"
    command = [*NAMESPACE, "sh", "-c", LOOPBACK, "sh", sys.executable, "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
