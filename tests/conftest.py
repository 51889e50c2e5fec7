"""Settings and fixtures for all tests."""

import contextlib
import functools
import gc
import json
import os
import sys
import threading
from pathlib import Path

import hypothesis
import jax
import jaxlib
import numpy as np
import pytest
from oracles import QUERY_LENGTH, RATE

import jaxmatch as jm
from jaxmatch.backend import devices
from jaxmatch.cli.flags import make_parser
from jaxmatch.cli.main import main
from jaxmatch.engine.candidates import compiling
from jaxmatch.index.sketching import sketch_block

jax.config.update("jax_num_cpu_devices", 4)

# The tests' data is small, so compiling costs far more than running. XLA's options come and go, and
# an unknown one is fatal, so the last three are given only to the release they were measured on.
QUICK_TO_COMPILE = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.10."):
    QUICK_TO_COMPILE += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    ]

# Workers and child processes inherit these.
QUICK_ENVIRONMENT = {
    "XLA_FLAGS": " ".join(QUICK_TO_COMPILE),
    "JAXMATCH_COMPILE_AHEAD": "0",  # Many indexes here are never searched, and no core is idle.
    "OPENBLAS_NUM_THREADS": "1",  # The workers fill the cores already, and idle threads spin.
    # Memory that malloc hands back to the system costs page faults when it is wanted again.
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864",
}
for variable, setting in QUICK_ENVIRONMENT.items():
    os.environ.setdefault(variable, setting)

# Started first, so that the workers end together on short files.
LONGEST_FILES = [
    "test_locate",
    "test_transforms",
    "test_device_data",
    "test_signals",
    "test_symbols",
    "test_examples",
    "test_vectors",
    "test_sharding",
    "test_interruptions",
    "test_decoders",
    "test_storage",
    "test_answers",
    "test_align_waves",
    "test_align",
    "test_watcher",
    "test_repeats",
    "test_align_rows",
    "test_additions",
    "test_docs",
    "test_command",
    "test_crashes",
    "test_audio",
    "test_safety",
    "test_lowering",
    "test_meshes",
    "test_upkeep",
    "test_tables",
]

# Tracing makes many objects and little garbage.
gc.set_threshold(200_000)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files of most tests.


def pytest_collection_modifyitems(items):
    ranks = {name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def pytest_collection_finish():
    gc.freeze()  # What has been imported is never garbage.


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Compiling takes most of the suite's time, so workers and child processes share a cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    for name, value in (
        ("jax_compilation_cache_dir", str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 0.1),
        ("jax_compilation_cache_max_size", 2**31),  # With a limit, writers take a lock.
        ("jax_traceback_in_locations_limit", 0),  # Source locations slow lowering down.
    ):
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    os.environ["XDG_CACHE_HOME"] = str(base / "cache")


@pytest.fixture(scope="session", autouse=True)
def optimised_common_programs():
    """Blocks of the size that most tests share are sketched often enough to repay optimising."""
    make_program = devices._program

    @functools.cache
    def program(function, static, mesh, is_quick):
        is_sketching = function is sketch_block and mesh is None
        if is_sketching and (static.plan.length, static.plan.query_length) == (2**18, QUERY_LENGTH):
            options = {"xla_backend_optimization_level": 2}
            return jax.jit(functools.partial(function, static), compiler_options=options)
        return make_program(function, static, mesh, is_quick)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "_program", program)
        yield


@pytest.fixture
def no_flushing(monkeypatch):
    """`os.fsync` only checks its descriptor. Nothing short of a power cut could tell."""
    monkeypatch.setattr(os, "fsync", os.fstat)


@pytest.fixture
def optimised_children(monkeypatch):
    """Child processes compile and allocate as a user's do, which pays if they compute much."""
    for name, value in QUICK_ENVIRONMENT.items():
        if os.environ[name] == value:
            monkeypatch.delenv(name)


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

    parser = make_parser()

    def run(*arguments):
        status = main(parser.parse_args([str(argument) for argument in arguments]))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def watch(command):
    """Run `watch` on bytes that come through a pipe, 999 at a time."""

    def run(content, *arguments):
        def write():
            with contextlib.suppress(BrokenPipeError), open("pipe", "wb", 0) as pipe:
                for start in range(0, len(content), 999):
                    pipe.write(content[start : start + 999])

        Path("pipe").unlink(missing_ok=True)
        os.mkfifo("pipe")
        threading.Thread(target=write, daemon=True).start()
        status, out, err = command("watch", "--stream", "pipe", "--format", "json", *arguments)
        return status, [json.loads(line) for line in out.splitlines()], err

    return run
