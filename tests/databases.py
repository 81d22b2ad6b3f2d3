"""The databases that `to_sql` is tested on: DuckDB in memory, and our own PostgreSQL server."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl
import psycopg
import pytest
from polars.testing import assert_frame_equal
from psycopg import sql

from mixedord.predict.batch import predict
from mixedord.sql.select import to_sql

LOOPBACK = "127.0.0.1"
DEBIAN_FOLDER = Path("/usr/lib/postgresql")
_SECONDS_TO_START = 60
_POSTGRES_TYPES = {
    pl.Boolean: "boolean",
    pl.Int8: "smallint",
    pl.UInt8: "smallint",
    pl.Int16: "smallint",
    pl.Int32: "integer",
    pl.Int64: "bigint",
    pl.UInt64: "numeric",
    pl.Int128: "numeric",
    pl.Decimal: "numeric",
    pl.Float32: "real",
    pl.Float64: "double precision",
    pl.String: "text",
    pl.Categorical: "varchar",
    pl.Enum: "text",
    pl.Date: "date",
    pl.Time: "time",
    pl.Datetime: "timestamp",
    pl.Duration: "interval",
}


class Database:
    def __init__(self, connection):
        self.connection = connection

    def fetch(self, query):
        cursor = self.connection.execute(query)
        names = [column[0] for column in cursor.description]
        return pl.DataFrame(cursor.fetchall(), names, orient="row", infer_schema_length=None)

    def predict(self, fit, frame, statistic=None, **options):
        """From a query on a table that holds `frame`. `fit` is a Fit or its Results."""
        self.load("scored", frame)
        results = getattr(fit, "_results", fit)
        return self.fetch(to_sql(results, "scored", self.dialect, statistic, **options))

    def agrees(self, fit, frame, statistic=None, **options):
        """The query's result, once it is found to be that of `predict`, nulls and all."""
        with warnings.catch_warnings(action="ignore"):
            wanted = predict(getattr(fit, "_results", fit), frame, statistic, **options)
        found = self.predict(fit, frame, statistic, **options)
        assert found.columns == wanted.columns
        found = found.cast(wanted.schema)
        assert_frame_equal(found, wanted, rel_tol=1e-10, abs_tol=1e-10)
        return found


class DuckDB(Database):
    dialect = "duckdb"
    error = duckdb.Error

    def load(self, name, frame):
        # Arrow has no integer of 128 bits.
        self.connection.register("given", frame.cast({pl.Int128: pl.Decimal(38, 0)}).to_arrow())
        quoted = sql.Identifier(name).as_string()
        self.connection.execute(f"CREATE OR REPLACE TABLE {quoted} AS FROM given")


class Postgres(Database):
    dialect = "postgres"
    error = psycopg.DataError

    def load(self, name, frame):
        table = sql.Identifier(name).as_string()
        columns = []
        for column, dtype in frame.schema.items():
            zone = " with time zone" if getattr(dtype, "time_zone", None) else ""
            kind = _POSTGRES_TYPES[dtype.base_type()]
            columns.append(f"{sql.Identifier(column).as_string()} {kind}{zone}")
        self.connection.execute(f"DROP TABLE IF EXISTS {table} CASCADE")
        self.connection.execute(f"CREATE TABLE {table} ({', '.join(columns)})")
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in frame.iter_rows():
                copy.write_row(row)
        self.connection.execute(f"ANALYZE {table}")


@contextmanager
def duckdb_database():
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        yield DuckDB(connection)


def postgres_programs():
    """The server's folder. Without it the test is skipped, or fails where CI should have had it."""
    debian = sorted(DEBIAN_FOLDER.glob("*/bin/initdb"))
    found = debian[-1] if debian else shutil.which("initdb")
    if found is None:
        if os.environ.get("CI") == "true":
            pytest.fail("PostgreSQL is missing. `make postgres` installs it.")
        pytest.skip("PostgreSQL is not installed.")
    return Path(found).resolve().parent


def _owner(folder):
    """Keywords of subprocess for the server's account, which is given `folder`. It refuses root."""
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        return {}
    import pwd

    account = pwd.getpwnam("nobody")
    os.chown(folder, account.pw_uid, account.pw_gid)
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def _free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


@contextmanager
def postgres_database():
    programs = postgres_programs()
    # Not pytest's own temporary folder, which another account cannot enter.
    with tempfile.TemporaryDirectory(prefix="mixedord-postgres-") as name:
        folder = Path(name)
        process = {"cwd": folder, **_owner(folder)}
        password = secrets.token_hex()
        (folder / "password").write_text(password)
        (folder / "password").chmod(0o644)  # the folder keeps other accounts out
        initdb = [programs / "initdb", "--pgdata=data", "--username=tests", "--pwfile=password"]
        initdb += ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]
        made = subprocess.run(initdb, capture_output=True, text=True, **process)
        assert made.returncode == 0, made.stderr
        port = _free_port()
        command = [programs / "postgres", "-D", "data", "-h", LOOPBACK, "-p", str(port)]
        command += ["--unix_socket_directories=", "--fsync=off", "--log_min_error_statement=panic"]
        with (folder / "log").open("w") as log:
            server = subprocess.Popen(command, stdout=log, stderr=log, **process)
        try:
            with _connect(server, port, password, folder / "log") as connection:
                yield Postgres(connection)
        finally:
            server.send_signal(signal.SIGQUIT)  # at once, since nothing is to be kept
            server.wait()


def _connect(server, port, password, log):
    address = {"host": LOOPBACK, "hostaddr": LOOPBACK, "port": port, "dbname": "postgres"}
    deadline = time.monotonic() + _SECONDS_TO_START
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return psycopg.connect(**address, user="tests", password=password, autocommit=True)
        except psycopg.OperationalError:
            time.sleep(0.05)
    pytest.fail(f"PostgreSQL did not start:\n{log.read_text()}")
