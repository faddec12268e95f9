"""A run is never lost and never hidden, and its files hold what they should."""

import csv
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import tracemalloc
from urllib.parse import parse_qs

import numpy as np
import pytest
from scipy.io import loadmat
from support import DATA, ROOT, close, python

import pcs_ref as pr
from pcs_cli import _progress, _saving, main
from pcs_core.fast import threads
from pcs_core.files import reading

TINY = "learn --constellation 4pam --epochs 2 --batch-size 64 --backend numpy"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, modes and any file name")


def fail(*_, **__):
    raise OSError("no way")


@posix
def test_ctrl_c_leaves_no_traceback_and_the_old_file(tmp_path):
    (tmp_path / "a.json").write_text("old")
    command = [sys.executable, ROOT / "pcs_ref.py", "learn", "--out", "a.json"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert "epoch" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_failed_write_leaves_the_old_file(run, tmp_path, monkeypatch):
    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    run("rate --constellation 2pam --out a.json", 2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
@pytest.mark.parametrize("script", ["pcs_ref", "channels", "demappers", "blahut_arimoto"])
def test_ctrl_c_during_the_imports_leaves_no_traceback(script, tmp_path):
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    done = python(ROOT / f"{script}.py", PYTHONPATH=str(tmp_path))
    assert done.returncode == 130 and "Traceback" not in done.stderr


def test_a_name_that_stdout_cannot_encode_loses_nothing(tmp_path):
    shutil.copy(DATA / "files/shaped_clean.csv", tmp_path / "\u03bb.csv")
    words = [*TINY.split(), "--constellation", "\u03bb.csv", "--no-optimum", "--out", "a.json"]
    done = python(ROOT / "pcs_ref.py", *words, cwd=tmp_path, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and r"\u03bb.csv" in done.stdout and (tmp_path / "a.json").exists()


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
    monkeypatch.setattr(_saving, "time", type("Slow", (), {"monotonic": clock.__next__}))
    monkeypatch.setattr(pr, "learn", lambda c, ch, **k: (fail if ch.snr_db else learn)(c, ch, **k))
    (tmp_path / "a.json").write_text("old")
    run(f"{TINY} --snr 0,5 --out a.json", 2)
    assert len(json.loads((tmp_path / "a.unfinished.json").read_text())["results"]) == 1
    assert (tmp_path / "a.json").read_text() == "old"


def test_results_that_cannot_take_their_name_are_kept_under_another(run, tmp_path, monkeypatch):
    learn = pr.learn
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail)
        kept = [run(f"{TINY} --out a.mat", 2)[1].split()[-1]]
    (tmp_path / "gone").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(pr, "learn", lambda *a, **k: os.rmdir("gone") or learn(*a, **k))
    kept.append(run(f"{TINY} --out gone/a.csv", 2)[1].split()[-1])
    assert [len(pr.read_constellation(name)[1]) for name in kept] == [4, 4]


@posix
def test_overwriting_keeps_the_mode(run, tmp_path):
    (tmp_path / "a.json").touch(0o600)
    run("rate --constellation 2pam --out a.json")
    assert (tmp_path / "a.json").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("command", ["rate", "capacity", "optimize"])
def test_a_slow_command_shows_how_far_it_is(command, run, monkeypatch):
    entropy, show, (wait, wake) = pr.entropy, _progress.progress.show, os.pipe()

    def slow(p):  # it ends only once a line has been shown
        if _progress.progress.done:
            monkeypatch.setattr(_progress, "QUIET", 0)
            assert select.select([wait], [], [], 60)[0]
        return entropy(p)

    monkeypatch.setattr(pr, "entropy", slow)
    monkeypatch.setattr(_progress.progress, "show", lambda: show() or os.write(wake, b"."))
    assert "50%" in run(f"{command} --constellation 2pam --snr 0,1")[1]


def test_a_saved_sweep_is_parsed_once(run, monkeypatch, caplog):
    rows = run("capacity --constellation 4pam --constraint peak --snr 0:9 --json --out a.csv")
    parse, calls = reading._parse, []
    monkeypatch.setattr(reading, "_parse", lambda *a, **k: calls.append(1) or parse(*a, **k))
    again = run("rate --constellation a.csv --constraint peak --snr 9:0:-1 --json")
    assert [row["p"] for row in again[::-1]] == [row["p"] for row in rows]
    assert len(calls) == len(caplog.messages) == 1


def test_many_samples_take_no_more_memory_than_few(run):
    tracemalloc.start()
    (row,) = run("channel --constellation 2pam --snr 0 --samples 8000000 --seed 1 --json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000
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
    assert (done.stdout, done.stderr) == ("4\n", "")


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"a/cpu.max": "150000 100000", "a/b/cpu.max": "400000 100000"}, 1.5),
        ({"cpu/c/cpu.cfs_quota_us": "50000\n", "cpu/c/cpu.cfs_period_us": "100000\n"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_the_default_workers_respect_a_cgroup_s_quota(files, quota, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "3:cpu,cpuacct:/c\n0::/a/b\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(threads, "cpu_quota", lambda: 0.5)
    assert threads.worker_count(None) == 1


@posix
def test_a_user_s_text_stays_one_cell_of_text(run, tmp_path):
    name = 'a",=1+1,b; =2\t\n.csv'
    shutil.copy(DATA / "files/shaped_clean.csv", name)
    assert main(["rate", "--constellation", name, "--out", "out.csv"]) == 0
    line = (tmp_path / "out.csv").read_text().splitlines()[1]
    assert next(csv.reader([line])) == [line] and not set(line[2:]) & set("\"';\t ")
    assert parse_qs(line[2:])["constellation"] == [name]


def test_mat_files_hold_doubles_and_the_whole_seed(run):
    run(f"{TINY} --no-optimum --seed {2**70 + 1} --out a.mat")
    saved = loadmat("a.mat")
    assert saved["labels"].dtype == float and int(saved["seed"][0]) == 2**70 + 1
    assert len(pr.read_constellation("a.mat")[1]) == 4
