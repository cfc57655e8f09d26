import ctypes
import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).resolve().parents[1]

# Compilation is most of the suite's time, so all its processes share one cache inside the checkout.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its spinning threads fight XLA's

# Unoptimised code compiles four times faster. tests/test_optimised.py runs without these flags.
if version("jaxlib").startswith("0.10."):
    quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", quick)

import jax  # noqa: E402
import jaxtyping  # noqa: E402

jax.config.update("jax_enable_x64", True)

# The shapes in the annotations of the mathematical core are checked on every call.
CHECKED = """linalg sdp.cones sdp.derivatives sdp.interior_point evidence.consistent
evidence.coupling synthesis.loops.discrete synthesis.scaling"""
jaxtyping.install_import_hook([f"ddjax.{name}" for name in CHECKED.split()], "beartype.beartype")

# In bytes: where a worker gives memory back, and what it needs with the processes that it starts.
TIDY_ABOVE, WORKER_MEMORY = 1.3e9, 3.5e9


@pytest.hookimpl(optionalhook=True, wrapper=True)
def pytest_xdist_auto_num_workers():
    """A laptop may have more cores than it has memory for workers."""
    return min((yield), max(1, int(psutil.virtual_memory().total // WORKER_MEMORY)))


@pytest.fixture(autouse=True)
def give_memory_back():
    """JAX keeps every program that it has compiled, and glibc keeps the memory that is freed."""
    yield
    if psutil.Process().memory_info().rss > TIDY_ABOVE:
        jax.clear_caches()
        gc.collect()
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)


@pytest.fixture(scope="session")
def shared():
    """The optional folder of reference cases beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference cases are not beside this checkout")
    return folder
