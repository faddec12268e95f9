"""Test vectors and answer files, through the command line."""

import json
import re
import shutil
from itertools import product

import numpy as np
import pytest
from naive import torch_answer
from scipy.io import loadmat, savemat
from support import ROOT, close, crossing

import pcs_oracle
import pcs_ref as pr
from pcs_cli import main

COMMITTED = sorted((ROOT / "tests/data/vectors-v1").iterdir())


@pytest.mark.parametrize("path", COMMITTED, ids=lambda path: path.stem)
def test_version_1_is_still_reproduced(path):
    old = json.loads(path.read_text("utf-8"))
    new = pcs_oracle.vectors(**old["settings"])
    assert new["settings"] == old["settings"] and new["version"] == old["version"]
    for now, then in zip(new["cases"], old["cases"], strict=True):
        for key, value in then.items():
            if isinstance(value, str):
                assert now[key] == value
            else:
                close(now[key], value, 1e-12, 1e-12)


def answers_to(vectors, mistakes=()):
    """From the file's numbers alone, as a program in another language would."""
    pytest.importorskip("torch")
    answers = []
    for entry in vectors["cases"]:
        case = {key: np.array(value) if np.ndim(value) else value for key, value in entry.items()}
        case = {key: case[key] for key in case.keys() & pcs_oracle.Case.__annotations__}
        for key in ("points", "labels", "noise"):
            case[key] = case[key].reshape(len(case[key]), -1)
        case["indices"] = case["indices"].astype(int)
        value, gradient, _ = torch_answer(pcs_oracle.Case(**case), "logits", mistakes=mistakes)
        if not mistakes:
            close([value, *gradient], [entry["value"], *entry["gradient"]], 1e-12)
        answers.append(
            {"name": entry["name"], "value": value.item(), "gradient": gradient.tolist()}
        )
    return {"version": vectors["version"], "settings": vectors["settings"], "answers": answers}


@crossing
@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_answers_are_judged_with_a_diagnosis(suffix, tmp_path, capsys):
    out, back = tmp_path / f"vectors{suffix}", tmp_path / f"answers{suffix}"
    assert main(["vectors", "--parameter", "logits", "--metric", "bmi", "--out", str(out)]) == 0
    vectors = (
        json.loads(out.read_text("utf-8"))
        if suffix == ".json"
        else loadmat(out, simplify_cells=True)
    )
    for mistakes, status, text in [((), 0, "PASSED"), (["llr_sign"], 1, "Mistake llr_sign")]:
        answers = answers_to(vectors, mistakes)
        back.write_text(json.dumps(answers), "utf-8") if suffix == ".json" else savemat(
            back, answers
        )
        assert main(["check", str(back)]) == status and text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "status", "text"),
    [
        (lambda d: d.update(version=2), 2, "version, 2, is unknown"),
        (lambda d: d["answers"].pop(1), 2, "qam16-uneven-far is missing"),
        (lambda d: d["answers"][1]["gradient"].pop(), 2, "qam16-uneven-far has length 15"),
        (lambda d: d["answers"].append(d["answers"][0].copy()), 2, "answered twice"),
        (lambda d: d.pop("settings"), 2, "settings"),
        (lambda d: d["answers"][1].update(value=None), 1, "qam16-uneven-far: the value holds NaN"),
    ],
)
def test_malformed_answers_are_refused_by_case(change, status, text, tmp_path, capsys):
    document = json.loads((ROOT / "tests/data/vectors-v1/awgn-mi.json").read_text("utf-8"))
    document["answers"] = document.pop("cases")
    change(document)
    (tmp_path / "answers.json").write_text(json.dumps(document), "utf-8")
    assert main(["check", str(tmp_path / "answers.json")]) == status
    assert text in "".join(capsys.readouterr())


def test_a_truncated_mat_file_is_refused(tmp_path):
    path = shutil.copy(ROOT / "tests/data/files/split_labels.mat", tmp_path)
    with open(path, "r+b") as stream:
        stream.truncate(200)
    with pytest.raises(ValueError, match="damaged"):
        pcs_oracle.check_answers(path)


def every_setting(channel):
    """Each combination of four settings, with the others drawn at random."""
    rng = np.random.default_rng(1)
    choices = {
        "parameter": ("probabilities", "weights", "logits"),
        "method": ("weighted", "aref", "any"),
        "extremes": (False, True),
        "dimensions": {"awgn": (None, 1, 2, 4), "imdd": (None, 1), "fiber": (None, 2)}[channel],
    }
    constraints = ["average", "peak", "none"] if channel == "awgn" else ["average"]
    for values in product(*choices.values()):
        yield dict(zip(choices, values, strict=True)) | {
            "channel": channel,
            "constraint": str(rng.choice(constraints)),
            "metric": str(rng.choice(["mi", "bmi"])),
            "precision": str(rng.choice(["float64", "float32"])),
        }


def test_old_vectors_with_repeated_names_can_be_answered_in_either_order(tmp_path):
    document = json.loads(
        (ROOT / "tests/data/vectors-v1/awgn-bmi-aref-extremes.json").read_text("utf-8")
    )
    cases, path = document.pop("cases"), tmp_path / "answers.json"
    assert len({case["name"] for case in cases}) < len(cases)
    for answers in (cases, cases[::-1]):
        path.write_text(json.dumps(document | {"answers": answers}), "utf-8")
        assert pcs_oracle.check_answers(path).passed
    cases[-1]["value"] += 1e-6
    path.write_text(json.dumps(document | {"answers": cases}), "utf-8")
    assert "FAILED: 1 of" in pcs_oracle.check_answers(path).text


@crossing
@pytest.mark.parametrize("channel", ["awgn", "imdd", "fiber"])
def test_vectors_of_any_settings_make_the_round_trip(channel, tmp_path):
    for settings in every_setting(channel):
        document = pcs_oracle.vectors(**settings)
        answers = [{k: c[k] for k in ("name", "value", "gradient")} for c in document.pop("cases")]
        (tmp_path / "a.json").write_text(json.dumps(document | {"answers": answers}), "utf-8")
        assert pcs_oracle.check_answers(tmp_path / "a.json").passed, settings


@pytest.mark.parametrize("name", ["octave_text.mat", "octave_binary.mat"])
def test_octave_s_own_formats_are_told_the_cure(name):
    with pytest.raises(ValueError, match="save -v7"):
        pcs_oracle.check_answers(ROOT / "tests/data/faults" / name)


def cases_in(vectors):
    for entry in vectors["cases"]:
        fields = {key: entry[key] for key in entry.keys() & pcs_oracle.Case.__annotations__}
        arrays = {key: np.array(it) for key, it in fields.items() if np.ndim(it)}
        yield pcs_oracle.Case(**fields | arrays | {"indices": arrays["indices"].astype(int)})


def test_another_estimator_passes_the_vectors_of_any_as_a_dict():
    function = pytest.importorskip("research").code("score function")
    for method, passed in [("any", True), ("aref", False)]:
        vectors = pcs_oracle.vectors(parameter="logits", method=method)
        answers = [{"name": case.name} | function(case) for case in cases_in(vectors)]
        report = pcs_oracle.check_answers(vectors | {"answers": answers})
        assert report.passed == passed and (
            passed or "--method any" in " ".join(report.text.split())
        )


def test_answers_of_another_method_are_told_so_first():
    vectors = pcs_oracle.vectors(parameter="logits", dimensions=1)
    pytest.importorskip("torch")
    answers = [
        {"name": case.name, "value": torch_answer(case, "logits", "aref")[0]}
        for case in cases_in(vectors)
    ]
    report = pcs_oracle.check_answers(vectors | {"answers": answers})
    assert not report.passed and "gradient addition" in report.text.splitlines()[1]


def test_a_quadrature_is_told_a_tolerance_with_which_it_passes(run, tmp_path):
    function = pytest.importorskip("research").code(nodes=60)
    vectors = pcs_oracle.vectors(parameter="logits", method="exact", dimensions=1)
    answers = [
        {"name": case.name, "value": value.item(), "gradient": gradient.tolist()}
        for case in cases_in(vectors)
        for value, gradient in [function(case).values()]
    ]
    (tmp_path / "a.json").write_text(json.dumps(vectors | {"answers": answers}), "utf-8")
    (tolerance,) = re.findall(r"--tolerance\s+(\S+)", run("check a.json", 1)[0])
    assert "PASSED" in run(f"check a.json --tolerance {tolerance}")[0]
    run(f"check a.json --tolerance {float(tolerance) / 3}", 1)


def test_code_that_trains_points_is_judged_at_its_own_operating_point(run):
    pytest.importorskip("torch")
    run("vectors --constellation {files}/uniform_two_rows.txt --snr 9 --p uniform --out v.mat")
    vectors = loadmat("v.mat", simplify_cells=True)
    own = pr.read_constellation(ROOT / "tests/data/files/uniform_two_rows.txt")[0]
    for mistakes, status in [((), 0), (["missing_normalization_term"], 1)]:
        answers = np.empty(len(vectors["cases"]), [("name", object), ("points_gradient", object)])
        for k, case in enumerate(cases_in(vectors)):
            close(
                [*case.points @ [1, 1j], *case.p, case.snr_db], [*own.points, *[1 / 16] * 16, 9], 0
            )
            close(vectors["cases"][k]["points_gradient"], torch_answer(case)[2], 1e-12)
            answers[k] = case.name, torch_answer(case, mistakes=mistakes)[2].numpy() @ [1, 1j]
        savemat("a.mat", {"version": 1.0, "settings": vectors["settings"], "answers": answers})
        assert run("check a.mat --json", status)[0]["mistakes"] == list(mistakes)
