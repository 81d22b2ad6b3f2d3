import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("published")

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
