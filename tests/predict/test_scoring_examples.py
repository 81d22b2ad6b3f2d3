"""The two scoring examples, run as a user would run them."""

import json
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

import mixedord as mo

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_parquet_to_parquet(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "score_parquet.py"))["demonstrate"](tmp_path)
    new, scored = (pl.read_parquet(tmp_path / f"{name}.parquet") for name in ("new", "scored"))
    wanted = new.hstack(mo.load(tmp_path / "model.json").predict(new))
    assert_frame_equal(scored, wanted, rel_tol=1e-12, abs_tol=0)
    assert "pr_A" in capsys.readouterr().out


def test_the_service(tmp_path):
    data = mo.datasets.students(400)
    fit = mo.meologit("grade ~ pretest + program + (1 | school)", data)
    fit.save(tmp_path / "model.json")
    rows = data[:12]["pretest", "program", "school"]
    rows[0, "pretest"] = None
    command = [sys.executable, EXAMPLES / "score_service.py", tmp_path / "model.json", "--port=0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, **pipes) as service:
        try:
            port = int(service.stdout.readline().rpartition(":")[2])

            def post(body):
                connection = HTTPConnection("127.0.0.1", port, timeout=60)
                connection.request("POST", "/", json.dumps(body))
                with connection.getresponse() as response:
                    return response.status, json.load(response)

            wanted = fit.predict(rows)
            with ThreadPoolExecutor(4) as pool:
                answers = list(pool.map(post, rows.to_dicts()))
            assert answers == [(200, row) for row in wanted.to_dicts()]
            assert post(rows.to_dict(as_series=False)) == (200, wanted.to_dict(as_series=False))
            status, answer = post(rows.row(1, named=True) | {"program": "evening"})
            assert status == 400 and "'evening'" in answer["error"]
        finally:
            service.terminate()
        # The pipe closes only when every worker has ended too.
        assert service.communicate(timeout=60)[0] == "" and service.returncode == 0
