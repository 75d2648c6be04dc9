from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Silent broadcasting and silent promotion fail in tests.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="the folder of published instances")


@pytest.fixture(scope="session")
def data(request):
    """The folder of published instances. Tests that need it are skipped without it."""
    folder = request.config.getoption("--data")
    if folder is None:
        pytest.skip("published instances are absent: pass --data=FOLDER")
    return folder.resolve()


@pytest.fixture
def compile_early(monkeypatch):
    """Problems of a thousand points take the compiled path, which keeps its tests quick."""
    monkeypatch.setattr("kclust_jax.problem.problem.SMALL_PAIRS", 10**6)
