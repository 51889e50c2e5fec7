"""Settings and fixtures for all tests."""

import contextlib
import os
import sys
import threading

import hypothesis
import jax
import jaxlib
import numpy as np
import pytest
from oracles import QUERY_LENGTH, RATE

import jaxmatch as jm
from jaxmatch.cli.flags import make_parser
from jaxmatch.cli.main import main
from jaxmatch.search import compiling

jax.config.update("jax_num_cpu_devices", 4)

# The tests' data is small, so compiling costs far more than running. XLA's options come and go, and
# an unknown one is fatal, so the last two are given only to the release they were measured on.
QUICK_TO_COMPILE = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.10."):
    QUICK_TO_COMPILE += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE))

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Compiling takes most of the suite's time, so workers and child processes share a cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    for name, value in (
        ("jax_compilation_cache_dir", str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 0.2),
        ("jax_compilation_cache_max_size", 2**31),  # With a limit, writers take a lock.
    ):
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    os.environ["XDG_CACHE_HOME"] = str(base / "cache")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    """Random bytes that fill three blocks. Their number is prime."""
    return rng.integers(0, 256, 600_011, np.uint8)


@pytest.fixture
def build():
    """`Index.build` with the settings that most tests share, so that they share compiled code."""
    return lambda data, **options: jm.Index.build(data, QUERY_LENGTH, RATE, **options)


@pytest.fixture
def compilations():
    """A context whose list gains each program lowered meanwhile, on any thread, cached or not."""

    @contextlib.contextmanager
    def watch():
        for thread in threading.enumerate():
            if thread.name == compiling.THREAD_NAME:
                thread.join()
        lowered = []

        def listen(event, _, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                lowered.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield lowered
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in `tmp_path`, and return its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["jaxmatch"])

    def run(*arguments):
        status = main(make_parser().parse_args([str(argument) for argument in arguments]))
        return status, *capsys.readouterr()

    return run
