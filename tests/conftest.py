import gc
import json
import os
import signal
import sys

import pytest
from support import DATA

from pcs_cli import _progress, main
from pcs_core.fast import backend

# A background job ignores SIGINT, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The tests run each of JAX's programs once or twice, so its optimiser would only cost time.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a crossing, the quick run keeps the first case."""
    seen = set()
    for item in items:
        if item.get_closest_marker("crossing"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


@pytest.fixture(autouse=True, scope="module")
def libraries_are_not_searched():
    """Their objects stay, so neither the garbage collector nor check_loss need go through them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def each_kernel_has_one_signature():
    yield
    if choice := sys.modules.get("pcs_core.fast.kernels.choice"):
        from pcs_core.fast.kernels import jit

        names = "awgn_grid awgn_points awgn_max_log imdd_table imdd_max_log gaussian_demap"
        for name in names.split():
            for axes in (2, 4):
                assert len(jit.dispatcher(getattr(choice, name), axes).signatures) <= 1, name


@pytest.fixture(autouse=True)
def small_calls_reach_the_kernels(monkeypatch):
    monkeypatch.setattr(backend, "LEAST_WORK", 0)


@pytest.fixture(autouse=True)
def no_progress_by_the_clock(monkeypatch):
    monkeypatch.setattr(_progress, "QUIET", float("inf"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main([word.format(files=DATA / "files") for word in line.split()]) == status
        out, err = capsys.readouterr()
        return [json.loads(row) for row in out.splitlines()] if "--json" in line else (out, err)

    return run
