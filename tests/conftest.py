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
CHECKED = """numerics.linalg sdp.cones sdp.derivatives sdp.interior_point evidence.consistent
evidence.coupling synthesis.time.discrete synthesis.scaling"""
jaxtyping.install_import_hook([f"ddjax.{name}" for name in CHECKED.split()], "beartype.beartype")

# In bytes: where a worker gives memory back, and what it needs with the processes that it starts.
TIDY_ABOVE, WORKER_MEMORY = 1.7e9, 3.5e9

# These take long, and each has a quicker relative. `scripts/test -m slow` runs them.
SLOW = (
    "test_the_largest_noise_is_certified_and_just_below_the_exact_limit",
    "test_each_device_works_on_its_own_share",
    "test_the_main_job_from_a_wheel[compiler1-jax]",
    "test_every_solver_finds_the_known_bound[cvxpylayers]",
    "test_every_other_limit_is_certified[gentlest_gain",
    "test_paper_size_grids_climb_from_an_infeasible_start",
    "test_every_solver_serves_units_of_unlike_sizes[cvxpylayers]",
    "test_known_answers[cvxpylayers-no-actuator-general",
    "test_noise_on_the_boundary_of_its_bound[general per-sample]",
    "test_every_solver_gives_the_same_law[jax]",
    "test_every_solver_serves_it_with_a_rate_and_a_gain_limit[jax]",
    "test_a_batch_with_a_delay_is_audited_with_it_and_written_in_format_2",
    "test_an_example_runs[plot_tuning]",
    "test_three_devices_give_the_same_verdicts",
    "test_a_notebook_runs_and_draws[tuning]",
    "test_a_notebook_runs_and_draws[large-study]",
    "test_a_notebook_runs_and_draws[paper]",
    "test_a_notebook_runs_and_draws[circuit]",
    "test_second_derivatives_beside_a_refused_unit[jax",
    "test_second_derivatives_beside_a_refused_unit[native-reverse",
    "test_verdicts_on_10000_units_are_clarabels",
    "test_every_solver_finds_the_known_bound[jax]",
    "test_every_solver_serves_it_with_a_rate_and_a_gain_limit[cvxpylayers]",
    "test_known_answers[cvxpylayers-constant-power-loads-general",
    "test_weights_keep_a_load_step_within_the_source_and_the_time",
    "test_each_limit_that_inspect_shows_is_certified_and_tight",
    "test_a_circuit_trades_effort_against_deviation",
    "test_a_lost_worker_and_a_lost_scheduler_are_named",
    "test_an_unstable_law_is_refuted_with_its_cause[load-current",
    "test_an_unstable_law_is_refuted_with_its_cause[late-command",
    "test_an_unstable_law_is_refuted_with_its_cause[sensor-filter",
)


@pytest.hookimpl(optionalhook=True, wrapper=True)
def pytest_xdist_auto_num_workers():
    """A laptop may have more cores than it has memory for workers."""
    return min((yield), max(1, int(psutil.virtual_memory().total // WORKER_MEMORY)))


def pytest_itemcollected(item):
    if any(part in item.nodeid for part in SLOW):
        item.add_marker("slow")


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
