"""Beyond each limit the refusal states it, and comes before much memory is taken."""

import json
import os
import subprocess
import sys

import pytest

import beyond_limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    # Each thread's stack counts against the cap.
    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    return subprocess.run(
        [sys.executable, beyond_limits.__file__],
        cwd=tmp_path_factory.mktemp("limits"),
        env=os.environ | threads,
        capture_output=True,
        text=True,
        timeout=600,  # against a hang
    )


@pytest.mark.parametrize("limit", beyond_limits.CASES)
def test_beyond_a_limit_the_refusal_states_it(run, limit):
    found = {name: outcome for name, *outcome in map(json.loads, run.stdout.splitlines())}
    assert limit in found, run.stderr
    is_ours, message = found[limit]
    assert is_ours, message
    assert beyond_limits.CASES[limit][0] in message
    assert len(message) < 600
