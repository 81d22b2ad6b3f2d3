import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("databases", "differences", "published")

from databases import duckdb_database, postgres_database  # noqa: E402
from published import reference_folder  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of published results and their data, which is not ours to distribute."""
    return reference_folder()


@pytest.fixture(scope="session")
def duckdb():
    with duckdb_database() as database:
        yield database


@pytest.fixture(scope="session")
def postgres():
    """A real server, which the tests start and stop."""
    with postgres_database() as database:
        yield database


@pytest.fixture(params=["duckdb", "postgres"])
def database(request):
    """Each database in turn."""
    return request.getfixturevalue(request.param)
