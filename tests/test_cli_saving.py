"""A run is never lost and never hidden, and its files hold what they should."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import pytest
from scipy.io import loadmat
from support import DATA, ROOT, close, crossing, python

import pcs_ref as pr
from pcs_cli import _progress, _saving, main
from pcs_core.files import reading

TINY = "learn --constellation 4pam --epochs 2 --batch-size 64 --backend numpy"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, modes and any file name")


def fail(*_, **__):
    raise OSError("no way")


@posix
def test_ctrl_c_leaves_no_traceback_and_the_old_file(tmp_path):
    (tmp_path / "a.json").write_text("old", "utf-8")
    command = [
        sys.executable,
        ROOT / "pcs_ref.py",
        "learn",
        "--epochs",
        "999999",
        "--out",
        "a.json",
    ]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, encoding="utf-8"
    ) as process:
        assert any("epoch" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["old"]


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text("old", "utf-8")
    monkeypatch.setattr(Path, "write_bytes", fail)
    run("rate --constellation 2pam --out a.json", 2)
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["old"]


@posix
@pytest.mark.parametrize("script", ["pcs_ref", "channels", "demappers", "blahut_arimoto"])
def test_ctrl_c_during_the_imports_leaves_no_traceback(script, tmp_path):
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)", "utf-8")
    done = python(ROOT / f"{script}.py", PYTHONPATH=str(tmp_path))
    assert done.returncode == 130 and "Traceback" not in done.stderr


def test_a_name_that_stdout_cannot_encode_loses_nothing(tmp_path):
    name = os.fsdecode(b"\xc3\xa9.csv")  # every locale can spell it, and none in ASCII
    shutil.copy(DATA / "files/shaped_clean.csv", tmp_path / name)
    words = [*TINY.split(), "--constellation", name, "--no-optimum", "--out", "a.json"]
    done = python(ROOT / "pcs_ref.py", *words, cwd=tmp_path, PYTHONIOENCODING="ascii")
    assert done.returncode == 0 and (tmp_path / "a.json").exists()
    assert ascii(name).strip("'") in done.stdout


def test_learn_saves_and_shows_its_result_before_it_seeks_the_optimum(run, monkeypatch):
    monkeypatch.setattr(pr, "best_maxwell_boltzmann", fail)
    assert "learned MI" in run(f"{TINY} --out a.json", 2)[0]
    assert len(pr.read_constellation("a.json")[1]) == 4


def test_a_stdout_that_fails_does_not_stop_a_sweep_that_is_to_be_saved(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "write", fail)
    run("rate --constellation 2pam --snr 0:3 --out a.json", 2)
    assert pr.read_constellation("a.json", at=3)[1].tolist() == [0.5, 0.5]


def test_the_finished_points_of_a_stopped_sweep_are_kept_beside_the_old_file(
    run, tmp_path, monkeypatch
):
    learn, clock = pr.learn, iter(range(0, 10**9, 2))
    monkeypatch.setattr(_saving, "monotonic", clock.__next__)
    monkeypatch.setattr(pr, "learn", lambda c, ch, **k: (fail if ch.snr_db else learn)(c, ch, **k))
    (tmp_path / "a.json").write_text("old", "utf-8")
    run(f"{TINY} --snr 0,5 --out a.json", 2)
    assert len(json.loads((tmp_path / "a.unfinished.json").read_text("utf-8"))["results"]) == 1
    assert (tmp_path / "a.json").read_text("utf-8") == "old"


def test_results_that_cannot_take_their_name_stay_where_the_error_says(run, tmp_path, monkeypatch):
    learn = pr.learn
    monkeypatch.setattr(pr, "learn", lambda *a, **k: os.mkdir("a.mat") or learn(*a, **k))
    error = run(f"{TINY} --out a.mat", 2)[1]
    (kept,) = tmp_path.glob("pcs-ref-*.mat")
    assert kept.name in error and len(pr.read_constellation(kept)[1]) == 4


@posix
def test_overwriting_keeps_the_mode(run, tmp_path):
    (tmp_path / "a.json").touch(0o600)
    run("rate --constellation 2pam --out a.json")
    assert (tmp_path / "a.json").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("command", ["rate", "capacity", "optimize"])
def test_a_slow_command_shows_how_far_it_is(command, run, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET", 0)
    assert "50%" in run(f"{command} --constellation 2pam --snr 0,1")[1]


def test_a_saved_sweep_is_parsed_once(run, monkeypatch, caplog):
    rows = run("capacity --constellation 4pam --constraint peak --snr 0:9 --json --out a.csv")
    parse, calls = reading.parse, []
    monkeypatch.setattr(reading, "parse", lambda *a, **k: calls.append(1) or parse(*a, **k))
    again = run("rate --constellation a.csv --constraint peak --snr 9:0:-1 --json")
    assert [row["p"] for row in again[::-1]] == [row["p"] for row in rows]
    assert len(calls) == len(caplog.messages) == 1


def test_many_samples_take_no_more_memory_than_few(run):
    tracemalloc.start()
    (row,) = run("channel --constellation 2pam --snr 0 --samples 8000000 --seed 1 --json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000  # one byte a sample
    close([*row["sample_variance"], *np.ravel(row["sample_mean"])], [1, 1, -1, 1], 3e-3)


def test_learn_works_in_a_thread_that_outlives_the_main_one():
    code = (
        "import threading\n"
        "def late():\n"
        "    threading.main_thread().join()\n"
        "    print(pr.learn(pr.qam(4), pr.AWGN(60), epochs=1, workers=2).p.size)\n"
        "import pcs_ref as pr; threading.Thread(target=late).start()"
    )
    done = python("-c", code)
    assert done.stdout == "4\n" and not done.stderr


@posix
def test_a_user_s_text_stays_one_cell_of_text(run, tmp_path):
    name = 'a",=1+1,b; =2\t\n.csv'
    shutil.copy(DATA / "files/shaped_clean.csv", name)
    assert main(["rate", "--constellation", name, "--out", "out.csv"]) == 0
    line = (tmp_path / "out.csv").read_text("utf-8").splitlines()[1]
    assert next(csv.reader([line])) == [line] and not set(line[2:]) & set("\"';\t ")
    assert parse_qs(line[2:])["constellation"] == [name]


def test_mat_files_hold_doubles_and_the_whole_seed(run):
    run(f"{TINY} --no-optimum --seed {2**70 + 1} --out a.mat")
    saved = loadmat("a.mat")
    assert saved["labels"].dtype == float and int(saved["seed"][0]) == 2**70 + 1
    assert len(pr.read_constellation("a.mat")[1]) == 4


@pytest.fixture
def like_windows(monkeypatch):
    """A file that is read-only or in this list, as if open elsewhere, cannot go or be replaced."""
    held, replace, unlink = [], os.replace, os.unlink

    def guard(path):
        if os.path.exists(path) and (
            os.path.basename(path) in held or not os.stat(path).st_mode & 0o200
        ):
            raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "replace", lambda old, new: guard(new) or replace(old, new))
    monkeypatch.setattr(os, "unlink", lambda path, **k: guard(path) or unlink(path, **k))
    return held


def test_a_checkpoint_that_is_open_elsewhere_is_a_warning(run, tmp_path, monkeypatch, like_windows):
    monkeypatch.setattr(
        _saving.Keeper, "due", property(lambda _: 0, lambda *_: None), raising=False
    )
    like_windows.append("a.unfinished.csv")
    err = run("rate --constellation 2pam --snr 0:4 --out a.csv")[1]
    assert "a.unfinished.csv is out of date" in err
    assert len(pr.read_constellation("a.csv", at=4)[1]) == 2


def test_a_read_only_file_is_refused_and_nothing_is_left(run, tmp_path, like_windows):
    (tmp_path / "a.json").touch(0o444)
    assert "read-only" in run("rate --constellation 2pam --out a.json", 2)[1]
    assert [path.name for path in tmp_path.iterdir()] == ["a.json"]


def test_an_input_is_not_overwritten_under_another_name(run):
    shutil.copy(DATA / "files/shaped_clean.csv", "mine.csv")
    if not os.path.exists("MINE.csv"):  # where letter case counts, a link stands in
        os.link("mine.csv", "MINE.csv")
    assert "overwrite" in run("rate --constellation mine.csv --out MINE.csv", 2)[1]


def test_a_file_is_read_to_its_end_whatever_size_it_claims(monkeypatch):
    monkeypatch.setattr(os.path, "getsize", lambda path: 40)  # as a pipe does on macOS
    assert len(pr.read_constellation(DATA / "files/shaped_clean.csv")[0]) == 16


def test_the_time_left_leaves_out_the_compilation(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "monotonic", lambda: now)
    monkeypatch.setattr(_progress, "QUIET", 0)
    now = 0
    line = _progress.Progress()
    line.plan(100)
    for seconds in (30, 1, 1):
        now += seconds
        line.advance()
    shown = capsys.readouterr().err.splitlines()
    assert shown == ["working: 1%, 0:30 so far", "working: 2%, 1:38 left", "working: 3%, 1:37 left"]


def test_progress_on_a_console_needs_no_escape_codes(monkeypatch):
    console, line = (
        type("Console", (io.StringIO,), {"isatty": lambda _: True})(),
        _progress.Progress(),
    )
    monkeypatch.setattr(sys, "stderr", console)
    monkeypatch.setattr(_progress, "QUIET", 0)
    for text in ("a long stage", "short"):
        line.stage(text)
    line.clear()
    _, first, second, wiped, end = console.getvalue().split("\r")
    assert "\033" not in console.getvalue() and len(first) == len(second) == len(wiped)
    assert second.startswith("short") and not wiped.strip() + end


@crossing
@pytest.mark.parametrize("host", ["", "sys.modules['IPython'] = sys"])
def test_a_script_that_is_run_in_a_session_hands_ctrl_c_back(host):
    code = (
        f"import runpy, signal, sys\n{host}\n"
        "sys.argv[1:] = ['rate', '--constellation', 'bpsk']\n"
        "import pcs_ref; entropy, during = pcs_ref.entropy, []\n"
        "pcs_ref.entropy = lambda p: during.append(signal.getsignal(2)) or entropy(p)\n"
        "signal.signal(2, signal.default_int_handler)\n"
        "try: runpy.run_path('pcs_ref.py', run_name='__main__')\n"
        "except SystemExit: during.append(signal.getsignal(2))\n"
        "print([it is signal.default_int_handler for it in during])"
    )
    assert python("-c", code).stdout.endswith(f"[{bool(host)}, True]\n")
