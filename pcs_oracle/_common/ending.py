"""From findings to a report."""

import textwrap
from dataclasses import replace

from pcs_oracle._common.findings import Finding
from pcs_oracle._common.unjudged import in_order, listed, passed
from pcs_oracle._mistakes import CURES
from pcs_oracle._report import Report


def wrapped(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, 96, subsequent_indent="  ")]


def adding(report: Report, *paragraphs: str) -> Report:
    return replace(report, text="\n".join([report.text, *wrapped(*paragraphs)]))


def cures(names: list[str]) -> list[str]:
    return [f"Mistake {name}: {CURES[name]}" for name in names]


def not_given(given: dict[str, bool]) -> list[str]:
    absent = [name for name, is_given in given.items() if not is_given]
    return [f"Not given, so not judged: {listed(absent)}."] if absent else []


def report_on_a_step(
    findings: list[Finding], subject: list[str], rate: float | None, claim: str
) -> Report:
    """The verdict; what is wrong, with its cures; what was not judged; and then the rest.

    claim: what a pass says. subject: how the step was read, in a few words.
    """
    faults = [it for it in findings if it.wrong]
    mistakes = list(dict.fromkeys(name for it in faults for name in it.mistakes))
    unjudged = in_order(word for it in findings for word in it.unjudged)
    verdict = f"{passed(unjudged)}: {claim}"
    if faults:
        verdict = f"FAILED: {listed(list(dict.fromkeys(it.verdict for it in faults)))}"

    lines = wrapped(
        f"{verdict} ({', '.join(filter(None, subject))}).",
        *(line for it in faults for line in it.lines),
        *cures(mistakes),
        *(line for it in findings if it.unjudged for line in it.lines),
        " ".join(line for it in findings if not (it.wrong or it.unjudged) for line in it.lines),
    )
    return Report(not faults, mistakes, "\n".join(lines), rate=rate, unjudged=unjudged)
