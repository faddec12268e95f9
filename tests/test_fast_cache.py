"""Numba's cache: what makes it stale, and how it heals."""

import ast
import shutil

import pytest
from support import ROOT, python, slow

from pcs_core.fast.kernels import jit

DRAW = """
import numpy as np
from pcs_core.fast.kernels.noise import fill_with_noise as k
for kind in {}:
    noise = np.zeros(6, kind)
    k(np.random.default_rng(1), noise)
    assert np.array_equal(noise, np.random.default_rng(1).standard_normal(6).astype(kind))
print(len(k.stats.cache_misses))
"""


@pytest.fixture
def misses(tmp_path):
    """Count the compilations of a small kernel, in a fresh process on a copy of the source."""
    shutil.copytree(
        ROOT / "pcs_core", tmp_path / "pcs_core", ignore=shutil.ignore_patterns("__pycache__")
    )

    def misses(before="", kinds="d", notices=0, cache=tmp_path / "cache"):
        code = before + DRAW.format(repr(kinds))
        done = python("-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(cache))
        compiling = done.stderr.count("Numba is compiling")
        assert (
            done.stderr.count("\n") - compiling == done.stderr.count("NUMBA_CACHE_DIR") == notices
        )
        assert compiling == (int(done.stdout) > 0) or notices
        return int(done.stdout)

    return misses


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_gives_the_same_bits(tmp_path):
    code = (
        "import pcs_ref as pr; from pcs_core.fast.kernels.awgn import awgn_points as k\n"
        "r = pr.learn(pr.psk(8), pr.AWGN(5), metric='bmi', epochs=9, batch_size=256, rng=1)\n"
        "print(len(k.stats.cache_misses), r.history.tobytes().hex())"
    )
    first, second = (python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)).stdout for _ in range(2))
    assert first.split() == ["1", second.split()[1]] and second.split()[0] == "0"


@pytest.mark.slow
def test_only_an_edit_of_what_a_kernel_is_built_from_compiles_it_again(misses, tmp_path):
    def edit(*names):
        for name in names:
            with open(tmp_path / "pcs_core" / name, "a", encoding="utf-8") as file:
                file.write("# edited\n")

    assert misses() == 1
    edit("link.py", "arrays.py", "fast/threads.py", "fast/kernels/demap.py")
    assert misses() == 0
    edit("fast/kernels/jit.py")
    assert misses() == 1


def test_the_checksum_covers_all_that_a_kernel_takes_in():
    """From outside fast/, a kernel's modules may import the names of types alone."""
    modules = jit._built_from("kernels.imdd")
    assert {"kernels.lanes", "kernels.awgn", "layouts", "likelihood_table"} <= set(modules)
    for path in (ROOT / "pcs_core/fast/kernels").glob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body if path.stem != "choice" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pcs_"):
                inside = node.module.startswith("pcs_core.fast")
                assert inside or all(it.name.endswith("Array") for it in node.names), path


@pytest.mark.slow
def test_damaged_files_heal(misses, tmp_path):
    assert misses() == 1
    for pattern, damage in [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:3000] + bytes(500) + data[3500:]),
    ]:
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert [misses(), misses()] == [1, 0]


@slow
def test_an_index_that_points_at_the_code_of_another_form_heals(misses, tmp_path):
    """Two first runs at once both save as number 1: one its index, and the other its code."""
    assert misses(kinds="df") == 2
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [misses(kinds="df"), misses(kinds="df")] == [1, 0]


@pytest.mark.slow
def test_a_full_disk_draws_one_notice(misses):
    full = "import os\ndef full(*_): raise OSError(28, 'No space left')\nos.replace = full\n"
    assert misses(full, kinds="df", notices=1) == 2


@slow
def test_no_folder_for_the_cache_draws_one_notice(misses, tmp_path):
    blocked = tmp_path / "pcs_core/fast/kernels/__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    code = "from numba.misc import appdirs\n"  # each platform has a folder of its own
    code += f"appdirs.user_cache_dir = lambda *_, **__: {str(blocked)!r}\n"
    assert misses(code, kinds="df", notices=1, cache=blocked) == 2


@slow
def test_a_renamed_private_name_costs_only_the_checked_cache(misses):
    """Numba's own serves then; and should that fail too, the kernel runs without one."""
    renamed = "import sys; sys.modules['pcs_core.fast.kernels.checked_cache'] = None\n"
    assert [misses(renamed), misses(renamed)] == [1, 0]
    assert misses("import numba.core.caching as c; del c.IndexDataCacheFile\n", notices=1) == 1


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


@slow
def test_a_command_shows_one_notice_and_no_progress_while_it_compiles(tmp_path):
    """The line of progress is asked for at the end of the compilation, and at no other time."""
    code = """
import sys, pcs_cli
from pcs_cli import _progress
from pcs_core.fast import notices
_progress._Progress._tick, ends = lambda *_: None, notices.compilation_ends
def at_its_end():
    _progress.progress.show()
    print("compiled", file=sys.stderr)
    ends()
notices.compilation_ends = at_its_end
line = "learn --sigma1 0.1 --sigma2 0.3 --demapper gaussian --epochs 1 --batch-size 64"
pcs_cli.main([*line.split(), "--no-optimum"])  # only the noise has a kernel here"""
    errors = python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert errors.count("Numba is compiling") == 1
    notice, following, *_ = errors[errors.index("Numba is compiling") :].splitlines()
    assert "--backend numpy" in notice and following == "compiled"
