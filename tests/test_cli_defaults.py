"""With no options, a file gives its own labels, operating points and channel, and no others."""

import shutil

import numpy as np
import pytest
from support import DATA, close

import pcs_ref as pr


@pytest.fixture(autouse=True)
def files(run, tmp_path):
    shutil.copytree(DATA / "defaults", tmp_path, dirs_exist_ok=True)


def test_rows_in_the_order_of_the_grid_are_no_labels(run):
    (row,) = run("rate --constellation grid_order.csv --snr 10 --json --out saved.json")
    close(row["mi"], 3.16394319, 1e-8)
    assert "bmi" not in row and pr.read_constellation("saved.json")[0].labels is None
    (row,) = run("rate --constellation grid_order.csv --snr 10 --json --labels rows")
    close(row["bmi"], 2.90405955, 1e-8)


@pytest.mark.parametrize(
    "line", ["rate --metric bmi", "learn --metric bmi", "snr --ngmi 0.8", "optimize --metric bmi"]
)
def test_what_needs_a_bmi_names_the_cure(run, line):
    assert "--labels rows" in run(f"{line} --constellation grid_order.csv", 2)[1]


def test_a_file_is_rated_at_its_own_snr(run):
    (row,) = run("rate --constellation trained_at_9_db.npz --json")
    close([row["snr_db"], row["mi"], row["bmi"]], [9, 3.03081674, 3.03069982], 1e-8)
    assert "snr_db 9; taken" in run("rate --constellation trained_at_9_db.npz")[1]
    assert run("rate --constellation trained_at_9_db.npz --snr 4 --json")[0]["snr_db"] == 4


@pytest.mark.parametrize(
    "source",
    [
        "column_for_each_snr.csv",
        "snr_with_unit.csv",
        "points_as_sent.npz",
        "16qam --probabilities columns_sorted_as_text.csv",
    ],
)
def test_a_sweep_is_rated_at_each_of_its_snrs(run, source):
    rows = run(f"rate --constellation {source} --json")
    close([[it["snr_db"], it["mi"]] for it in rows], [[6, 2.29127368], [10, 3.25410057]], 1e-8)


@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
@pytest.mark.parametrize(
    "line",
    [
        "rate --constellation 4pam --constraint peak --snr 3,7",
        "rate --constellation 16qam --entropy 3.5 --eta-ratio 0.4 --snr 9",
        "rate --constellation 4intensity --sigma1 0.1,0.2 --sigma2 0.3",
        "optimize --constellation 4pam --snr 3,9 --vary both --starts 1 --seed 1",
        "rate --constellation points_as_sent.npz",
    ],
)
def test_saved_results_bring_their_channel_and_each_its_own_points(run, line, suffix):
    saved = run(f"{line} --json --out saved.{suffix}")
    again = run(f"rate --constellation saved.{suffix} --json")
    close([[it["mi"], it["bmi"]] for it in again], [[it["mi"], it["bmi"]] for it in saved], 1e-12)


def test_a_table_prints_only_the_digits_that_the_error_supports(run):
    line = "rate --constellation 8psk --snr 2 --demapper max-log"
    (row,), (out, _) = run(f"{line} --json"), run(line)
    *_, mi, bmi, _ = out.splitlines()[1].split()
    assert len(mi) == 11 and len(bmi) - 2 == int(-np.log10(row["error"])) < 9
