"""A signal ends a call with its own exception, and leaves the process as it was."""

import signal

import pytest
from support import ROOT, python

import pcs_ref as pr
from pcs_core.fast.kernels import choice

posix = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX signals")


@posix
@pytest.mark.parametrize("times", [3, pytest.param(21, marks=pytest.mark.slow)])
def test_each_kind_of_long_call_can_be_interrupted_over_and_over(times):
    done = python(ROOT / "tests/interrupt.py", times)
    assert (done.returncode, done.stdout, done.stderr) == (0, "all arrived\n", "")


@pytest.mark.slow
def test_a_call_with_threads_can_be_interrupted_at_every_place():
    done = python(ROOT / "tests/interrupt.py", "everywhere")
    assert (done.returncode, done.stdout, done.stderr) == (0, "all arrived\n", "")


def test_numba_compiles_and_loads_where_no_signal_can_raise():
    code = """
import threading, pcs_ref as pr
from numba.core import event
on_main = set()
class Compiler(event.Listener):
    def on_start(self, _):
        on_main.add(threading.current_thread() is threading.main_thread())
    on_end = on_start
event.register("numba:compiler_lock", Compiler())
pr.learn(pr.qam(16), pr.AWGN(9), epochs=1, batch_size=512, workers=1)
print(on_main)
"""
    assert python("-c", code).stdout == "{False}\n"


def test_a_bug_in_a_kernel_reaches_the_caller(monkeypatch):
    def broken(*_):
        raise IndexError("a bug")

    monkeypatch.setattr(choice, "compiled", lambda *_: broken)
    inputs = pr.qam(16), pr.AWGN(9), None
    with pytest.raises(IndexError, match="a bug"):
        pr.weighted_rate(*inputs, pr.draw_batch(*inputs, 99, rng=1))
    with pytest.raises(IndexError, match="a bug"):
        pr.llrs(*inputs, [1j] * 999)


@posix
def test_a_command_leaves_an_ignored_sigint_ignored():
    code = """
import signal, sys, pcs_cli, pcs_ref as pr
signal.signal(signal.SIGINT, signal.SIG_IGN)
pr.required_snr = lambda *_, **__: signal.raise_signal(signal.SIGINT) or 1.25
sys.argv[1:] = ["snr", "--rate", "1"]
sys.exit(pcs_cli.main())
"""
    done = python("-c", code)
    assert done.returncode == 0 and "1.2500" in done.stdout
