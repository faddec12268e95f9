"""The manual's code runs, its commands parse, its links lead somewhere, and its report is real."""

import re
import shlex
import shutil

import distribution_matcher
import fading
import numpy as np
import pytest
from support import DATA, ROOT, close, crossing, python, slow

import pcs_ref as pr
from pcs_cli import _options

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@crossing
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_of_a_page_runs_as_one_script(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    for module in re.findall(r"(?:import|from) (torch|jax|tensorflow|distributed|optic)", code):
        pytest.importorskip(module)
    shutil.copy(DATA / "files" / "shaped_clean.csv", tmp_path / "mine.csv")
    (tmp_path / "page.py").write_text(code, "utf-8")
    done = python("-W", "error:PASSED", "page.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for output in blocks(page, "output"):
        assert output in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    for line in re.findall(r"(?:pcs-ref|pcs_ref\.py) (.*)", "".join(blocks(page, "sh"))):
        assert _options.parse(shlex.split(line, comments=True)).run
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def anchors(page):
    """As GitHub makes them from the headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", it.lower()).replace(" ", "-") for it in headings}


@slow
def test_the_readme_s_loop_without_its_weights_gets_the_report_that_it_shows(capsys):
    pytest.importorskip("torch")
    exec(blocks(PAGES[0], "python")[-1].replace("weights * ", ""), {})
    assert blocks(PAGES[0], "text")[-1] in capsys.readouterr().out


@slow
def test_the_first_command_prints_what_the_readme_shows(run):
    """Another CPU may round differently, and learning then ends elsewhere near the optimum."""
    command = re.search(r"pcs_ref\.py (.*)", blocks(PAGES[0], "sh")[0])[1]
    number = re.compile(r"\d\.\d+(?:e-\d+)?")
    printed, shown = run(command)[0], blocks(PAGES[0], "text")[0]
    assert number.sub("", printed) == number.sub("", shown)
    for yours, ours in zip(printed.splitlines(), shown.splitlines(), strict=True):
        numbers = [list(map(float, number.findall(it)))[-3:] for it in (yours, ours)]
        # A learned rate that is 1e-4 bit off moves the gain by 3e-4 dB, and it has three decimals.
        close(*numbers, 2e-3 if "gain" in ours else 1e-4 if "learned" in ours else 2e-6)


def test_the_example_of_a_matcher_has_the_rate_loss_of_its_six_sequences():
    counts, rate_loss = distribution_matcher.composition_and_rate_loss([0.5, 0.5, 0], 4)
    assert counts.tolist() == [2, 2, 0] and rate_loss == 1 - 2 / 4


def test_the_example_of_fading_gives_the_mean_rate_over_the_gains():
    gains = -np.log(1 - (np.arange(200) + 0.5) / 200)  # |h|^2 is exponential
    rates = [pr.exact_rate(pr.pam(2), pr.AWGN(5 + 10 * np.log10(it))).value for it in gains]
    found = fading.faded_bmi(pr.qam(4), np.full(4, 0.25), 5)
    close(found.bmi, 2 * np.mean(rates), 4 * found.bmi_standard_error)
