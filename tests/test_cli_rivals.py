"""A result beside its rivals, in bit and in dB."""

import numpy as np
import pytest
from naive import fine_grid_rate
from support import close, crossing

import pcs_ref as pr
from pcs_cli import _plots, _rivals

RIVALS = ("uniform", "maxwell_boltzmann", "optimum", "shannon")


def uniform_rate(c, snr_db, metric, max_log=False):
    """At unit power, by a plain fine grid."""
    x = c.points.view(float).reshape(len(c), -1) / np.mean(abs(c.points) ** 2) ** 0.5
    sigma, p = (10 ** (-snr_db / 10) / c.dimensions) ** 0.5, np.full(len(c), 1 / len(c))
    return fine_grid_rate(x, c.labels, p, sigma, metric, 1e-3 if max_log else 0.1, max_log)


def test_a_learned_p_gets_the_same_row_from_rate_as_from_learn(run):
    common = "--snr 7 --metric bmi --seed 1 --json"
    (learned,) = run(
        f"learn --constellation 4pam --epochs 3 --batch-size 256 --out p.json {common}"
    )
    assert run(f"rate --constellation p.json --compare {common}") == [learned]
    assert {*RIVALS, "gap", "gain_db"} <= learned.keys()


@crossing
@pytest.mark.parametrize(
    ("options", "metric", "offset"),
    [
        ("", "mi", 0),
        ("--metric bmi", "bmi", 0),
        ("--eta-ratio 0.4", "mi", -10 / 3 * np.log10(1 - 0.4 * 0.68)),  # Phi of 16-QAM is -0.68
    ],
)
def test_uniform_p_reaches_the_rate_at_the_snr_plus_the_gain(run, options, metric, offset):
    (row,) = run(f"rate --constellation 16qam --entropy 3.8 --snr 9 --compare --json {options}")
    reached = uniform_rate(pr.qam(16), 9 + row["gain_db"] + offset, metric)
    close(reached, row[metric], 1e-4 / 3)  # 1e-4 dB, at less than a third of a bit for each dB


def test_under_max_log_uniform_p_has_that_demapper_too(run, monkeypatch):
    monkeypatch.setattr(_rivals, "MOST_POINTS_FOR_OPTIMUM", 2)
    options = "--snr 3 --metric bmi --demapper max-log --compare --json"
    (row,) = run(f"rate --constellation 4pam --entropy 1.7 {options}")
    close(uniform_rate(pr.pam(4), 3 + row["gain_db"], "bmi", True), row["bmi"], 1e-4 / 3)
    assert not row.keys() & {"maxwell_boltzmann", "optimum", "gap"}


def test_the_rivals_are_on_the_named_constellation(run):
    (row,) = run("rate --constellation 8psk --snr 5 --compare 16qam --json")
    close(row["uniform"], uniform_rate(pr.qam(16), 5, "mi"), 1e-9)
    close(uniform_rate(pr.qam(16), 5 + row["gain_db"], "mi"), row["mi"], 1e-4 / 3)
    out, _ = run("rate --constellation 8psk --snr 5 --compare 16qam")
    assert "8psk beside 16qam" in out and f"{row['gain_db']:.3f} dB" in out and "yours" in out


def test_the_gap_is_the_capacity_less_the_rate(run):
    (row,) = run("rate --constellation 4pam --snr 3 --compare --json")
    capacity = pr.capacity(pr.pam(4), pr.AWGN(3)).lower
    close(row["gap"], capacity - uniform_rate(pr.pam(4), 3, "mi"), 1e-8)
    assert row["gap"] > 0.01


def test_under_a_peak_limit_the_gain_is_at_the_same_peak_power(run):
    (row,) = run("rate --constellation 2pam --constraint peak --snr 3 --compare 4pam --json")
    mean_over_peak = 10 * np.log10(5 / 9)
    reached = uniform_rate(pr.pam(4), 3 + row["gain_db"] + mean_over_peak, "mi")
    close(reached, row["mi"], 1e-4 / 3)
    assert row["gain_db"] > 1


def test_unscaled_rivals_of_another_power_draw_a_warning(run):
    np.save("unit.npy", pr.pam(4).points / 5**0.5)
    np.save("odd.npy", pr.pam(4).points)

    def warns(options):
        return "not comparable" in run(f"rate --snr 3 --constellation {options}")[1]

    assert warns("unit.npy --constraint none --compare 4pam")
    assert not warns("unit.npy --compare 4pam")
    assert not warns("unit.npy --constraint none --compare")
    assert not warns("odd.npy --constraint none --entropy 1.8 --compare 4pam")


@pytest.mark.parametrize(
    "line",
    ["2intensity --sigma1 0.1 --sigma2 0.3 --compare", "4pam --snr 20 --compare 2pam"],
)
def test_where_there_is_no_gain_it_is_left_out(run, line):
    (row,) = run(f"rate --json --constellation {line}")
    assert "optimum" in row and "gain_db" not in row


@pytest.mark.parametrize("suffix", ["json", "mat", "csv"])
def test_a_sweep_that_has_a_gain_only_in_part_reads_back(run, suffix):
    _, errors = run(f"rate --constellation 2pam --snr 60,0 --compare --out r.{suffix}")
    assert ("lacks gain_db" in errors) == (suffix == "csv")
    close(run(f"rate --constellation r.{suffix} --snr 0 --json")[0]["mi"], 0.4859441541, 1e-9)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("--compare 16qam", "has complex points, and yours are real"),
        ("--compare pam6 --metric bmi", "has no labels"),
        ("--compare nothing", "is no file and no known name"),
        ("--compare r.json --out r.json", "--out"),
    ],
)
def test_a_rival_that_does_not_fit_is_refused(run, line, text):
    run("rate --constellation 4pam --out r.json")
    assert text in run(f"rate --constellation 4pam {line}", status=2)[1]


def test_the_plots_title_a_fixed_p_without_an_snr(run, monkeypatch):
    pytest.importorskip("matplotlib")
    figures = []
    monkeypatch.setattr(_plots, "save", lambda figure, _: figures.append(figure))
    line = "rate --constellation 4pam --entropy 1.8 --plot p.png --json"
    run(f"{line} --snr 0,5")
    run(f"{line} --snr 5 --compare")
    assert ["dB" in figure.get_suptitle() for figure in figures] == [False, True]
    assert len(figures[1].axes[-1].lines) == len(RIVALS) + 1


def test_a_sweep_shows_the_gap_to_shannon_with_one_name_and_colour_for_each_curve(run, monkeypatch):
    pytest.importorskip("matplotlib")
    figures = []
    monkeypatch.setattr(_plots, "save", lambda figure, _: figures.append(figure))
    run("rate --constellation 2pam --snr 0,5 --compare 4pam --plot p.png")
    (axes,) = figures[0].axes
    lines = axes.lines
    assert figures[0].get_figwidth() == 3.5
    looks = {(it.get_label(), it.get_color(), it.get_linestyle()) for it in lines}
    assert len(looks) == len({name for name, *_ in looks}) == len({it[1] for it in looks}) == 4
    assert all(name == "yours" or name.endswith("on 4pam") for name, *_ in looks)
    (yours,) = (it for it in lines if it.get_label() == "yours")
    gaps = [np.log2(1 + 10 ** (it / 10)) / 2 - uniform_rate(pr.pam(2), it, "mi") for it in (0, 5)]
    close(yours.get_ydata(), gaps, 1e-9)
