import os
import zlib
from collections import defaultdict
from importlib.metadata import version

# Before JAX starts: four virtual devices for sharding, and quick compilation.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
)
# The older code generator compiles four times as fast. Later releases refuse the flag.
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# The test processes share the cores. Tests of threading ask for their threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"
# On a GPU, JAX must leave memory for the other libraries.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["MPLBACKEND"] = "Agg"

import array_api_strict
import jax
import pytest
from hypothesis import HealthCheck, settings

import stand_ins
from libraries import DEVICES, LIBRARIES, library_named

jax.config.update("jax_enable_x64", True)
array_api_strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)

_seeded = {"derandomize": True, "deadline": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, **_seeded)
settings.register_profile("long", max_examples=3000, **_seeded)
settings.load_profile("quick")

# By default one in so many of a test's cases runs, and at least so many.
SAMPLED, FEWEST_CASES = 4, 3


def pytest_addoption(parser):
    parser.addoption(
        "--stand-ins", action="store_true", help="run the tests for devices on stand-ins"
    )
    parser.addoption("--devices", action="store_true", help="run them on this machine's GPU")
    parser.addoption(
        "--cases",
        choices=["sample", "rest", "all"],
        default="sample",
        help="of a test with many cases, run a fixed sample, the others, or all",
    )


def pytest_configure(config):
    if config.getoption("--stand-ins"):
        stand_ins.start()


def pytest_ignore_collect(collection_path, config):
    return collection_path.name == "stand_ins" or None


def pytest_collection_modifyitems(config, items):
    def is_for_a_device(item):
        library = getattr(item, "callspec", None) and item.callspec.params.get("lib")
        is_jax_on_a_gpu = library == "jax" and jax.default_backend() == "gpu"
        return library in DEVICES or is_jax_on_a_gpu or item.path.parent.name == "devices"

    if config.getoption("--stand-ins") or config.getoption("--devices"):
        items[:] = filter(is_for_a_device, items)
    if (cases := config.getoption("--cases")) != "all" and "::" not in "".join(config.args):
        families = defaultdict(list)
        for item in items:
            if not item.get_closest_marker("slow"):
                families[item.nodeid.partition("[")[0]].append(item.nodeid)
        sample = set()
        for names in families.values():
            names.sort(key=lambda name: zlib.crc32(name.encode()))
            sample.update(names[: max(FEWEST_CASES, len(names) // SAMPLED)])
        items[:] = [x for x in items if (x.nodeid in sample) == (cases == "sample")]


@pytest.fixture(params=LIBRARIES)
def lib(request, monkeypatch):
    """Run a test on each array library."""
    return library_named(request.param, monkeypatch)


@pytest.fixture
def pools_on_device(monkeypatch):
    """Make a device's calls count as free, so that even a small pool stays there."""
    monkeypatch.setattr("qlasso_xp._tuning.costs.DEVICE_CALL", 0)
    # The CPU arrays of JAX and PyTorch then take the route of a device without our kernels.
    for module in ("eager", "batch"):
        monkeypatch.setattr(f"qlasso_xp._api.{module}.takes_the_hosts_route", lambda *_: False)
        monkeypatch.setattr(f"qlasso_xp._api.{module}.suits_direct", lambda *_: False)


@pytest.fixture
def without_the_newton_kernel(monkeypatch):
    """Leave a matrix target to the general solvers, however small it is."""
    monkeypatch.setattr("qlasso_xp._tuning.newton_kernel.MOST_ROWS", 0)
    monkeypatch.setattr("qlasso_xp._tuning.routes.MOST_ROWS", 0)


@pytest.fixture
def pure_xla(monkeypatch):
    """Keep a traced "auto" to the traced driver, as without the kernels."""
    monkeypatch.setattr("qlasso_backends.xla.control.can_call_out", lambda: False)


@pytest.fixture
def relaxation_alone(monkeypatch):
    """Leave out a default call's proof, so that the bound is the relaxation's."""
    monkeypatch.setattr("qlasso_xp._tuning.branching.FEW_SURVIVORS", 0)


@pytest.fixture(params=["host", "device"])
def place(request):
    """Run a test with its pools in each place."""
    if request.param == "device":
        request.getfixturevalue("pools_on_device")
    return request.param
