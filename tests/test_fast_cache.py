"""Numba's cache, and which calls need it."""

import ast
import shutil

import pytest
from support import ROOT, python, slow

DRAW = """
import numpy as np
from pcs_core.fast.kernels import choice, jit
noise = choice.standard_normal(np.random.default_rng(1), (6,))
assert np.array_equal(noise, np.random.default_rng(1).standard_normal(6))
print(len(jit.dispatcher(choice._fill_with_noise, 1).stats.cache_misses))
"""


@pytest.fixture
def draw(tmp_path):
    """Run a small kernel, in a fresh process on a copy of the source."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pcs_core", tmp_path / "pcs_core", ignore=ignored)

    def draw(before="", cache=tmp_path / "cache"):
        return python("-c", before + DRAW, cwd=tmp_path, NUMBA_CACHE_DIR=str(cache))

    return draw


@slow
def test_a_second_process_compiles_nothing_and_gives_the_same_bits(tmp_path):
    code = """
import pcs_cli
line = "learn --constellation 8psk --snr 5 --epochs 9 --batch-size 256 --seed 1 --json"
pcs_cli.main(line.split())"""
    first, second = (python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout != ""


@slow
def test_an_edit_of_another_file_of_the_kernels_compiles_again(draw, tmp_path):
    assert [draw().stdout, draw().stdout] == ["1\n", "0\n"]
    with open(tmp_path / "pcs_core/fast/kernels/lanes.py", "a", encoding="utf-8") as file:
        file.write("# edited\n")
    assert draw().stdout == "1\n"


def test_the_checksum_covers_all_that_a_kernel_takes_in():
    """From outside fast/, a kernel's modules may import the names of types alone."""
    for path in (ROOT / "pcs_core/fast/kernels").glob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body if path.stem != "choice" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pcs_"):
                inside = node.module.startswith("pcs_core.fast")
                assert inside or all(it.name.endswith("Array") for it in node.names), path


@slow
def test_no_folder_for_the_cache_draws_one_notice(draw, tmp_path):
    blocked = tmp_path / "pcs_core/fast/kernels/__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    code = "from numba.misc import appdirs\n"  # each platform has a folder of its own
    code += f"appdirs.user_cache_dir = lambda *_, **__: {str(blocked)!r}\n"
    done = draw(code, cache=blocked)
    assert done.stdout == "1\n" and done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_a_small_call_takes_no_kernel_and_learn_does():
    code = """
import sys, pcs_ref as pr
inputs = pr.qam(16), pr.AWGN(9), None
for estimator in (pr.weighted_rate, pr.aref_rate):
    estimator(*inputs, pr.draw_batch(*inputs, 255, rng=1))
print("numba" in sys.modules)
pr._sums = None
pr.weighted_rate(*inputs, pr.draw_batch(*inputs, 256, rng=1))
print(pr.learn(*inputs[:2], epochs=1, batch_size=16).rate > 0)"""
    assert python("-c", code).stdout.split() == ["False", "True"]


def test_on_imdd_a_far_smaller_call_takes_a_kernel():
    code = """
import sys, pcs_ref as pr
inputs = pr.intensity_pam(8), pr.IMDD(0.1, 0.3), None
pr.weighted_rate(*inputs, pr.draw_batch(*inputs, 31, rng=1))
print("numba" in sys.modules)
pr._sums = None
print(pr.weighted_rate(*inputs, pr.draw_batch(*inputs, 32, rng=1)).value > 0)"""
    assert python("-c", code).stdout.split() == ["False", "True"]
