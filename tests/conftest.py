import os
import sys

from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.databases", "tests.schedule", "tests.service.forking"]

# The tests start hundreds of processes. Without cached bytecode, each would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# The tests already fill the cores, and idle BLAS threads spin on them. This must precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time of packing, and parallel workers must give each test the same name."""
    return argname if isinstance(val, bytes) else None
