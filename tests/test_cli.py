"""The command line."""

import ast
import csv
import json
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import DATA, DIMENSIONS, REFERENCE, ROOT, close, crossing, python, slow

import pcs_oracle
import pcs_ref as pr
from pcs_cli import _experiments, _options, _plots, _progress, _wording, main
from pcs_oracle._settings import CHOICES

SMALL = "--epochs 20 --batch-size 512"


def test_a_sweep_may_start_with_a_minus_and_includes_its_ends(run):
    rows = run("capacity --constellation 8pam --constraint peak --snr -5:30:5 --json")
    close(
        [[row["snr_db"], row["lower"]] for row in rows],
        [list(row.values()) for row in REFERENCE["pam8_peak"]],
        1e-9,
    )
    rows = run("rate --constellation 2pam --snr -.1,0:0.3:0.1,2:1:-1 --json")
    assert [row["snr_db"] for row in rows] == [-0.1, 0, 0.1, 0.2, 0.3, 2, 1]


def test_bpsk_and_qpsk_are_names_and_a_variable_can_be_picked(run):
    links = ["BPSK", "qPsk", "{files}/../faults/two_constellations.mat --variable QPSK"]
    rates = [run(f"rate --constellation {link} --snr 0 --json")[0]["mi"] for link in links]
    close(rates, [0.7214515908, 2 * 0.4859441541, 2 * 0.4859441541], 1e-9)


def test_optimize_says_what_it_maximised(run):
    heading, line = run("optimize --constellation 2pam")[0].splitlines()[:2]
    assert heading.endswith("maximised") and line.endswith("BMI")
    assert run("optimize --constellation 2pam --metric mi --json")[0]["metric"] == "mi"


def test_three_files_give_the_listed_rates(run):
    (row,) = run(
        "rate --constellation {files}/split_points.txt --labels {files}/split_labels.mat "
        "--probabilities {files}/split_probabilities.txt --snr 10 --json"
    )
    close([row["mi"], row["bmi"]], [3.1443666738, 3.1443665615], 1e-9)


def test_a_gap_within_the_quadrature_s_error_is_not_shown_as_a_number(run):
    """With two rings, the best Maxwell-Boltzmann distribution is the optimum."""
    out, _ = run("learn --constellation 4pam --snr 8 --epochs 1 --batch-size 64 --backend numpy")
    gaps = {line.split("  ")[0]: line.split("  ")[-1].strip() for line in out.splitlines()}
    assert gaps["best MB"] == "< 1e-09" and float(gaps["uniform"]) > 0.01


def test_learn_shows_its_progress_and_its_rivals(run, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET", 0)
    out, err = run(f"learn --snr 18 {SMALL}")
    assert re.search(r"epoch 2: 10%, 0:\d\d left", err)
    for text in (
        "uniform",
        "5.640064",
        "learned",
        "5.971907",
        "5.972209",
        "Shannon limit",
        "6.002156",
    ):
        assert text in out


@slow
def test_imdd_goes_through_every_command(run):
    right, link = REFERENCE["intensity_pam8"][2], "--sigma1 0.15 --sigma2 0.5 --json"
    close(run(f"rate {link}")[0]["bmi"], right["uniform_bmi"], 1e-9)
    close(run(f"capacity {link}")[0]["upper"], right["capacity"], 1e-9)
    close(run(f"optimize {link}")[0]["bmi"], right["best_found_bmi"], 1e-9)
    close(
        run(f"learn {link} --metric bmi --seed 1 {SMALL}")[0]["bmi"], right["best_found_bmi"], 0.01
    )
    close(run(f"channel {link} --seed 1")[0]["sample_mean"], np.arange(8)[:, None] + 0.1225, 0.03)
    assert np.less(run(f"demap {link} --received -1 --demapper max-log")[0]["llrs"], 0).sum() == 0


def test_demap_takes_complex_values(run):
    (row,) = run("demap --constellation 4qam --snr 0 --received -0.5+0.25i --json")
    close(row["llrs"], [[2**0.5, -(0.5**0.5)]], 1e-14)


@crossing
@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
@pytest.mark.parametrize(
    "link",
    [
        "--constellation 8pam --snr 3,9",
        "--constellation 2psk --snr 0",
        "--sigma1 0.1 --sigma2 0.3,0.6",
        "--constellation {files}/../switched_qpsk.csv --snr 0",
    ],
)
def test_results_read_back_to_the_same_rates(link, suffix, run, tmp_path):
    rows = run(f"learn {link} {SMALL} --no-optimum --json --out a.{suffix}")
    again = run(f"rate {link} --constellation a.{suffix} --json")
    close(*([[row["mi"], row["bmi"]] for row in table] for table in (rows, again)), 1e-15)
    assert [path.name for path in tmp_path.iterdir()] == [f"a.{suffix}"]
    if len(rows) > 1:
        with pytest.raises(ValueError, match="sweep"):
            pr.read_constellation(f"a.{suffix}")
        assert pr.read_constellation(f"a.{suffix}", at=1)[1].tolist() == rows[1]["p"]


def test_the_saved_seed_repeats_the_run(run, tmp_path):
    line = f"learn --constellation 4pam --snr 5 {SMALL} --no-optimum --json"
    first = run(f"{line} --out a.json")
    saved = json.loads((tmp_path / "a.json").read_text("utf-8"))
    assert saved["version"] == 1 and saved["settings"]["epochs"] == 20
    assert run(f"{line} --seed {saved['settings']['seed']}") == first


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rate --snr abc", "--snr"),
        ("rate --snr nan", "--snr"),
        ("rate --snr 301", "--snr is 301"),
        ("rate --snr 0:1:0", "--snr"),
        ("rate --snr 0:5:30", "FROM:TO:STEP"),
        ("rate --snr 0:10:1e-12", "10,000"),
        ("rate --sigma1 0:1:0.01 --sigma2 1:2:0.01", "10,000"),
        ("rate --sigma1 0.1", "--sigma2"),
        ("rate --sigma1 -1 --sigma2 1", "--sigma1 is"),
        ("rate --sigma1 1 --sigma2 1 --snr 3", "AWGN"),
        ("rate --sigma1 1 --sigma2 1 --constellation 4qam", "complex"),
        ("rate --constellation 12qam", "power of 2"),
        ("rate --constellation qam", "256qam"),
        ("rate --constellation 4qam --variable a", "--variable"),
        ("channel --samples 67108865", "2^26"),
        ("rate --probabilities {files}/split_probabilities.txt", "256 points"),
        ("learn --constellation 16qam --batch-size 3", "--batch-size is 3"),
        ("learn --seed -1", "--seed"),
        ("learn --out missing/a.json", "folder"),
        ("learn --out a.xls", ".json"),
        ("learn --plot a.doc", ".png"),
        ("capacity --eta-ratio 0.4", "optimize with --metric mi"),
        ("rate --eta-ratio 0.4 --constellation 4pam", "--constellation 64qam"),
        ("rate --eta-ratio 1", "--eta-ratio is 1"),
        ("rate --eta-ratio 0.4 --constraint peak", "average"),
        ("rate --follows p", "--eta-ratio"),
        ("optimize --vary points --sigma1 0.1 --sigma2 0.1", "grow"),
        ("learn --metric air", "--metric"),
        ("lern", "lern"),
        ("learn --constellation pam6 --metric bmi", "--labels"),
        ("snr --constellation pam6 --metric bmi --rate 1", "--labels FILE, or --labels rows"),
        ("vectors --constellation pam6 --metric bmi --out a.json", "--labels"),
        ("vectors --channel imdd --snr 3 --out a.json", "--snr"),
        ("learn --workers 0", "--workers is 0"),
        ("capacity --tol -1", "--tol is -1"),
        ("snr", "--rate or --ngmi"),
        ("snr --rate 8", "entropy of p, 8 bit"),
        ("snr --ngmi 0.1 --entropy 4", "above 0.5"),
        ("rate --entropy 9", "entropy is 9"),
        ("demap --received x", "--received"),
        ("reproduce nothing --out a", "nothing"),
        ("check missing.json", "missing.json"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(line, cause, run):
    out, err = run(line, 2)
    assert not out and err.count("\n") == 1 and cause in err
    assert not re.search(r"\w\(|\w=|[a-z]_[a-z]+ is", err), "it speaks Python"


@crossing
@pytest.mark.parametrize(
    "line",
    [
        f"learn --constellation 16qam {SMALL}",
        "optimize --constellation 4pam --snr 0,5",
        "optimize --constellation 4qam --vary both --snr 3 --starts 1",
        "capacity --sigma1 0.1,0.2 --sigma2 0.5,1",
        "rate --constellation {files}/../switched_qpsk.csv --snr 2",
    ],
)
def test_plots_are_drawn(line, run, tmp_path):
    pytest.importorskip("matplotlib")
    run(f"{line} --plot a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@crossing
@pytest.mark.parametrize(
    ("script", "text"),
    [
        ("pcs_ref.py", "Shannon"),
        ("channels.py", "variance"),
        ("demappers.py", "LLR"),
        ("blahut_arimoto.py", "0.485944154"),
    ],
)
def test_each_script_shows_something_without_arguments(script, text, tmp_path):
    done = python(ROOT / script, cwd=tmp_path, PYTHONPATH="")
    assert done.returncode == 0 and text in done.stdout


@slow
def test_reproduce_resumes_and_writes_tables_without_matplotlib(run, tmp_path, monkeypatch):
    peak, calls = _experiments.EXPERIMENTS["peak"], []

    def stops_once(effort, snr_db):
        calls.append(snr_db)
        if calls == [-5, 0, 5]:
            raise OSError("stopped")
        return peak.compute(effort, snr_db)

    monkeypatch.setitem(_experiments.EXPERIMENTS, "peak", replace(peak, compute=stops_once))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    run("reproduce peak --quick --out a", 2)
    assert "pip install matplotlib" in run("reproduce peak --quick --out a")[1]
    assert calls == [-5, 0, 5, 5, 10, 15, 20, 25, 30] and not list(tmp_path.glob("a/*.png"))
    rows = list(csv.DictReader((tmp_path / "a/peak.csv").read_text("utf-8").splitlines()))
    close(
        [float(row["capacity"]) for row in rows],
        [row["capacity"] for row in REFERENCE["pam8_peak"]],
        1e-9,
    )
    run("reproduce peak --quick --out a --seed 2")
    assert len(calls) == 17


def test_reproduce_does_not_resume_points_that_had_another_start(run, tmp_path, monkeypatch):
    def key(figure, snr_db):
        return json.dumps({"figure": figure, "quick": True, "seed": 1, "snr_db": snr_db})

    old = {key("mi", 0.0): {"weighted": -1.0}, key("peak", -5.0): {"weighted": -1.0}}
    journal = {"format": "pcs-ref-reproduce", "version": 1, "points": old}
    (tmp_path / "points.json").write_text(json.dumps(journal), "utf-8")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for name in ("mi", "peak"):
        quick = replace(_experiments.EXPERIMENTS[name], compute=lambda *_, **__: {"weighted": 1.0})
        monkeypatch.setitem(_experiments.EXPERIMENTS, name, quick)
    run("reproduce mi peak --quick --out .")
    assert ["-1.0" in (tmp_path / f"{it}.csv").read_text("utf-8") for it in ("mi", "peak")] == [
        False,
        True,
    ]
    assert json.loads((tmp_path / "points.json").read_text("utf-8"))["points"].items() > old.items()


def test_snr_takes_a_rate_or_an_ngmi_and_an_entropy(run):
    right = DIMENSIONS["required_snr"]
    assert "10.1570" in run("snr --constellation 16qam --rate 3.2")[0]
    (row,) = run("snr --constellation 64qam --entropy 5.2 --ngmi 0.8 --json")
    close([row["rate"], row["snr_db"]], [4, right[2]["snr_db"]], 1e-5)
    (again,) = run(f"rate --constellation 64qam --entropy 5.2 --snr {right[2]['snr_db']} --json")
    close([again["entropy"], again["bmi"]], [5.2, 4], 1e-6)


@slow
def test_four_dimensions_go_through_the_commands(run):
    right, link = DIMENSIONS["cases"][2], "--constellation {files}/../switched_qpsk.csv --snr 2"
    (row,) = run(f"learn {link} {SMALL} --no-optimum --json")
    close([row["uniform"], row["shannon"]], [right["mi"], 2 * np.log2(1 + 10**0.2)], 1e-6)
    close(run(f"channel {link} --samples 99 --json")[0]["variance"], 10**-0.2, 1e-15)
    pairs, reals = (run(f"demap {link} --received {y}")[0] for y in ("1+2j,3j", "1,2,0,3"))
    assert pairs == reals and "1.000+2.000j,0.000+3.000j" in pairs


@pytest.mark.parametrize("words", [["--version"], ["demap", "--version"]])
def test_the_version_is_told(words, capsys):
    with pytest.raises(SystemExit):
        main(words)
    assert capsys.readouterr().out == f"pcs-ref {pr.__version__}\n" and pr.__version__ > "1.0.0"


def test_every_option_says_what_it_does_and_its_default():
    for options in _options._COMMANDS.values():
        for flag, option in options.items():
            purpose, _, default = option["help"].partition(" (default: ")
            assert len(purpose.split()) > 2, flag
            assert default or option.get("required") or flag == "file", flag


def test_a_name_may_have_its_size_first_or_last(run):
    for names in (["4pam", "PAM4", "pam-4"], ["16-QAM", "QAM16"]):
        assert len({run(f"rate --constellation {name} --snr 3")[0] for name in names}) == 1


@crossing
@pytest.mark.parametrize(
    ("name", "points"),
    [("pam6", [-5, -3, -1, 1, 3, 5]), ("3psk", np.exp(2j * np.pi * np.arange(3) / 3))],
)
def test_a_size_that_is_no_power_of_two_has_an_mi_only(name, points, run):
    link, right = (
        f"--constellation {name} --snr 6",
        pr.exact_rate(pr.Constellation(points), pr.AWGN(6)),
    )
    (row,) = run(f"rate {link} --json")
    assert abs(row["mi"] - right.value) < 1e-12 and "bmi" not in row
    assert run(f"optimize {link} --starts 1 --json")[0]["metric"] == "mi"
    assert "point " in run(f"demap {link}")[0]
    for suffix in ("json", "csv", "mat"):
        assert "BMI" not in run(f"learn {link} {SMALL} --no-optimum --out a.{suffix}")[0]
        close(pr.read_constellation(f"a.{suffix}")[0].points, points, 1e-15)


@pytest.mark.parametrize("command", ["rate", f"learn {SMALL} --no-optimum", "channel", "demap"])
def test_a_heading_names_the_channel(command, run):
    for link, name in [
        ("--constellation qpsk --constraint peak", "AWGN (peak power)"),
        ("--constellation qpsk --eta-ratio 0.3", "fibre (eta_ratio 0.3, follows p)"),
        ("--sigma1 0.1 --sigma2 0.3", "IM/DD"),
    ]:
        assert name in run(f"{command} {link}")[0].splitlines()[0]


def test_plots_show_the_gap_the_labels_and_both_polarisations(run, monkeypatch):
    pytest.importorskip("matplotlib")
    figures = []
    monkeypatch.setattr(_plots, "save", lambda figure, path: figures.append(figure))
    run(f"learn --constellation 16qam --snr 9 --eta-ratio 0.4 {SMALL} --seed 1 --plot a.png")
    run("optimize --constellation 4qam --vary points --snr 3 --starts 1 --plot a.png")
    run("rate --constellation {files}/../switched_qpsk.csv --snr 2 --plot a.png")
    learned, moved, four = figures
    assert learned.axes[1].get_yscale() == "log" and "fibre" in learned.get_suptitle()
    assert len(learned.axes) == 3 and len(moved.axes) == 1  # a colour bar only where p varies
    assert [it.get_text() for it in moved.axes[0].texts] == ["00", "01", "10", "11"]
    assert [it.get_title() for it in four.axes[:2]] == ["X polarisation", "Y polarisation"]


def test_a_gap_of_rounding_does_not_stretch_the_logarithmic_axis():
    pytest.importorskip("matplotlib")
    axes, rivals = _plots.new_figure(1)[1][0], {"uniform": 1.9, "maxwell_boltzmann": 2 - 1e-15}
    curve = _plots.Curve([0, 1, 2], [1.9, 1.999, 2 - 1e-15])
    _plots._draw_curve(axes, curve, rivals | {"optimum": 2}, _plots.Legend("mi", "learned"))
    assert axes.get_yscale() == "log" and 1e-4 < axes.get_ylim()[0] < 1e-3


def test_points_of_opposite_sign_on_imdd_draw_a_notice(run):
    line = "rate --sigma1 0.05 --sigma2 0.1 --constellation "
    assert "--constellation 4intensity" in run(line + "pam4")[1]
    assert not run(line + "4intensity")[1]


def test_an_entropy_that_only_sets_the_start_says_so(run):
    line = "--constellation 4pam --snr 5 --entropy 1.5 --starts 1"
    assert "only sets the start" in run(f"optimize {line}")[1]
    assert (
        "only sets the start" in run(f"learn {line} --epochs 1 --batch-size 64 --backend numpy")[1]
    )
    assert "only sets the start" not in run(f"optimize {line} --vary points")[1]


def test_the_required_snr_sweeps_the_entropy(run):
    rows = run("snr --constellation 8pam --entropy 2:3:0.5 --ngmi 0.8,0.9 --json")
    close([row["entropy"] for row in rows], [2, 2, 2.5, 2.5, 3, 3], 1e-12)
    for row in rows:
        p = pr.maxwell_boltzmann(pr.pam(8), entropy=row["entropy"])
        bmi = pr.exact_rate(pr.pam(8), pr.AWGN(row["snr_db"]), p, metric="bmi").value
        close(1 - (row["entropy"] - bmi) / 3, row["ngmi"], 1e-5)  # 1e-4 dB is 2e-5 bit
    out, err = run("snr --constellation 8pam --entropy 3,2 --rate 2.2", status=2)
    assert not out and "below the entropy" in err


def test_gmi_is_the_bmi(run):
    line = "optimize --constellation 4pam --snr 5 --seed 1 --starts 1 --json --metric "
    assert run(line + "gmi") == run(line + "bmi") and run(line + "gmi")[0]["metric"] == "bmi"
    link = pr.pam(4), pr.AWGN(5)
    assert pr.optimize(*link, metric="gmi", starts=1).metric == "bmi"
    assert pcs_oracle.vectors(metric="gmi", dimensions=1) == pcs_oracle.vectors(
        metric="bmi", dimensions=1
    )
    assert "exact BMI" in pcs_oracle.check_result(*link, None, metric="gmi").text


def test_a_sweep_s_plot_is_the_gap_to_the_shannon_limit_and_cuts_nothing_off(run, monkeypatch):
    pytest.importorskip("matplotlib")
    figures, save = [], _plots.save
    monkeypatch.setattr(_plots, "save", lambda it, path: figures.append(it) or save(it, path))
    line = "learn --constellation 16qam --snr 5,10 --epochs 2 --batch-size 256 --backend numpy"
    rows = run(f"{line} --plot p.png --json")
    (axes,) = figures[0].axes
    gaps = {it.get_label(): it.get_ydata() for it in axes.lines}
    assert figures[0].get_figwidth() == 3.5
    for label, key in [
        ("uniform p", "uniform"),
        ("best MB", "maxwell_boltzmann"),
        ("learned", "mi"),
    ]:
        close(gaps[label], [row["shannon"] - row[key] for row in rows], 0)
    run("rate --constellation 16qam --snr 0:15:5 --entropy 3.7 --plot p.png")
    for axes in (it for figure in figures for it in figure.axes):
        assert axes.yaxis.label.get_window_extent().x0 >= 0


def test_each_phrase_that_the_commands_reword_is_still_in_a_message_of_the_library():
    messages = []
    for path in [*ROOT.glob("*.py"), *ROOT.glob("pcs_[co][or]*/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                messages.append(node.value)
    for phrase in _wording._PHRASES:
        assert any(phrase in message for message in messages), phrase


def test_the_commands_offer_the_oracle_s_own_choices():
    for name, choices in CHOICES.items():
        option = _options._VECTORS[f"--{name}"]
        assert set(choices) - {None} <= set(option.get("choices", (False, True)))
        assert option.get("default", choices[0]) == choices[0]


@pytest.mark.parametrize("form", ["", "--json"])
@pytest.mark.parametrize(
    ("constellation", "received", "rows"),
    [
        ("4pam", "0.3", 1),
        ("4pam", "0.3,0.9", 2),
        ("4pam", "0.3+0.9j", "one is real and one complex"),
        ("4pam", "0.3+0.9j,1", "one is real and one complex"),
        ("4intensity --sigma1 0.1 --sigma2 0.2", "1j", "one is real and one complex"),
        ("4qam", "0.3", 1),
        ("4qam", "0.3+0.9j", 1),
        ("4qam", "0.3,0.9", 2),
        ("space.csv", "1,2,3", 1),
        ("space.csv", "1", "pass 3 per symbol"),
        ("{files}/../switched_qpsk.csv", "1,2,3,4", 1),
        ("{files}/../switched_qpsk.csv", "1j,1,2j,2", 2),
        ("{files}/../switched_qpsk.csv", "1j", "pass 4 per symbol"),
    ],
)
def test_demap_takes_few_values_of_each_kind(constellation, received, rows, form, capsys, tmp_path):
    (tmp_path / "space.csv").write_text("x,y,z\n1,0,0\n0,1,0\n0,0,1\n-1,0,0\n", "utf-8")
    constellation = constellation.replace("space", f"{tmp_path}/space").format(files=DATA / "files")
    status = main(f"demap --constellation {constellation} --received {received} {form}".split())
    out, err = capsys.readouterr()
    if isinstance(rows, str):
        assert status == 2 and rows in err
    else:
        assert rows == (len(json.loads(out)["posteriors"]) if form else out.count("\n") - 2)
