"""The report on some answers: what differs and why, or what a pass has not shown."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_UP, Context

import numpy as np

from pcs_oracle._fixed.answers import KINDS, Answer
from pcs_oracle._fixed.comparison import Comparison, held_against
from pcs_oracle._fixed.diagnosis import diagnose, kinds_in, not_ruled_out
from pcs_oracle._fixed.estimators import NEEDS, omega_and_kappa
from pcs_oracle._mistakes import cures, noise_of
from pcs_oracle._report import Report, listed, wrapped

SHOWN = 3  # of the cases that differ, for each kind of number
SMALL = 2e-3  # bit; an epsilon, a clip or a coarse quadrature causes errors up to this

# The word in `Report.unjudged` for a mistake that a pass has not ruled out, if it has one.
TERM_OF = {
    "missing_entropy_term": "entropy_term",
    "doubled_entropy_term": "entropy_term",
    "missing_sampling_term": "sampling_term",
    "missing_prior_term": "prior_term",
    "missing_normalization_term": "normalization_term",
    "missing_noise_term": "noise_term",
}


@np.errstate(all="ignore")  # a wrong answer may be of any size
def judge(answers: list[Answer]) -> Report:
    """Hold the answers against each estimator that their settings accept."""
    given = [it for it in answers if not it.problem]
    estimators = answers[0].trial.estimators
    comparisons = [held_against(it, estimators[0]) for it in given]
    if any(it.wrong for it in comparisons):
        comparisons = _fitting(given, estimators[1:]) or comparisons
    return report_on(comparisons, [it for it in answers if it.problem])


def _fitting(answers: list[Answer], estimators: tuple[str, ...]) -> list[Comparison] | None:
    """Return the comparisons with the first of these estimators that fits every answer."""
    for estimator in estimators:
        comparisons = []
        for answer in answers:
            comparisons.append(held_against(answer, estimator))
            if comparisons[-1].wrong:
                break
        else:
            return comparisons
    return None


@np.errstate(all="ignore")  # a wrong answer may be of any size
def report_on(comparisons: list[Comparison], broken: list[Answer]) -> Report:
    """Write the report. broken holds the cases that have no answer."""
    settings = (comparisons[0].trial if comparisons else broken[0].trial).settings
    subject = [settings.metric.upper(), str(settings.precision)]
    if "gradient" in kinds_in(comparisons):
        subject.insert(1, f"gradient in the {settings.parameter}")
    total = len(comparisons) + len(broken)
    if not broken and not any(it.wrong for it in comparisons):
        return _passed(comparisons, f"{total} of {total} cases agree ({', '.join(subject)}).")

    mistakes: list[str] = []
    lines = [f"  {it.trial.name}: {it.problem}" for it in broken[:SHOWN]]
    if len(broken) > SHOWN:
        lines.append(f"  and {len(broken) - SHOWN} more cases have no answer")
    if any(it.wrong for it in comparisons):
        candidates, estimator, is_of_values = diagnose(comparisons)
        if estimator != comparisons[0].estimator:
            comparisons = [
                held_against(Answer(it.trial, it.found), estimator) for it in comparisons
            ]
        if not candidates and _is_partly_normalized(comparisons):
            candidates = [["partly_normalized"]]
        mistakes = candidates[0] if len(candidates) == 1 else []
        lines = [*wrapped(*_another_estimator(comparisons)), *lines, *_table(comparisons)]
        lines += wrapped(*_explanation(comparisons, candidates))
        if is_of_values:
            lines.append("That explains the values, but not all of the gradients' differences.")

    differing = len(broken) + sum(bool(it.wrong) for it in comparisons)
    heading = f"FAILED: {differing} of {total} cases differ ({', '.join(subject)})."
    return Report(False, mistakes, "\n".join([heading, *lines, *wrapped(*_scope(comparisons))]))


# A pass


def _passed(comparisons: list[Comparison], summary: str) -> Report:
    kinds, hidden = kinds_in(comparisons), not_ruled_out(comparisons)
    unjudged = [TERM_OF.get(it, "value" if "value" in kinds else "gradient") for it in hidden]
    paragraphs = list(_which_estimator(comparisons))
    if hidden:
        paragraphs.append(
            f"Not judged: {listed(hidden)} would not show beside the tolerance. To bring that out, "
            "try a smaller tolerance or float64, or an SNR at which more symbols are mistaken."
        )
    for kind in sorted(kinds - {"value"}):
        given = [it for it in comparisons if kind in it.found]
        if all((np.abs(it.right[kind]) <= it.tolerance[kind]).all() for it in given):
            unjudged.append("gradient")
            paragraphs.append(f"Not judged: the {kind} vanishes here. Try another operating point.")

    worst = max(it.excess(kind).max() for it in comparisons for kind in it.found)
    paragraphs.append(f"The largest error is {worst:.2g} of its tolerance.")
    along_p = [it for it in comparisons if "along_p" in it.found]
    if any(it.errors("along_p")[0] > it.tolerance["along_p"] for it in along_p):
        paragraphs.append(
            "This is the paper's (3): with p = w q it has a part along p. Normalise p, or step "
            "along gradient - q * (w @ gradient)."
        )
    heading = f"{'PASSED (partial)' if unjudged else 'PASSED'}: {summary}"
    text = "\n".join(wrapped(heading, *paragraphs, *_scope(comparisons)))
    return Report(True, [], text, unjudged=list(dict.fromkeys(unjudged)))


def _which_estimator(comparisons: list[Comparison]) -> Iterator[str]:
    """Yield a sentence on the estimator that fits, unless the settings have stated it."""
    trial, estimator = comparisons[0].trial, comparisons[0].estimator
    if len(trial.estimators) == 1:
        return
    parts = 2 if "gradient" in kinds_in(comparisons) else 1  # only that gradient shows kappa

    def factors(name: str) -> list[float]:
        each = [omega_and_kappa(name, it.trial.p, it.trial.q)[:parts] for it in comparisons]
        return list(np.concatenate(each, axis=None))

    alike = [it for it in trial.estimators if np.allclose(factors(it), factors(estimator))]
    baseline = ", with a baseline" if any(it.has_baseline for it in comparisons) else ""
    yield f"The estimator is {' or '.join(alike)}{baseline}."
    if estimator in NEEDS:
        yield f"It is right only on {NEEDS[estimator]}; check_loss tests a loop's draws."


def _scope(comparisons: list[Comparison]) -> Iterator[str]:
    """Yield sentences on what the verdict does not cover."""
    if not comparisons:
        return
    names = {
        "value": "the value",
        "gradient": "the gradient in p",
        "points_gradient": "the points' gradient",
    }
    absent = [names[kind] for kind in KINDS if any(kind not in it.found for it in comparisons)]
    if absent:
        yield f"Not given, so not judged: {listed(absent)}."
    settings, p = comparisons[0].trial.settings, comparisons[0].trial.p
    if settings.method == "any":
        yield "Each batch had the composition p, so no other composition is judged."
    if isinstance(settings.p, np.ndarray) and not np.allclose(settings.p, p, 0, 1e-12):
        yield "Your p was rounded to the composition of a batch."


# A failure


def _is_partly_normalized(comparisons: list[Comparison]) -> bool:
    """Tell whether the part along p is off by far more than the rest of the gradient.

    The forward pass has no switch for this, since it is differentiated along the simplex alone.
    """
    along_p = [it.errors("along_p").min() for it in comparisons if "along_p" in it.wrong]
    rest = [it.errors("gradient").max() for it in comparisons if "gradient" in it.wrong]
    return bool(along_p) and max(along_p) > max(SMALL, 100 * max(rest, default=0))


def _another_estimator(comparisons: list[Comparison]) -> Iterator[str]:
    """Yield a sentence if the answers are those of a right estimator that was not asked for."""
    trial = comparisons[0].trial
    if trial.settings.method not in ("weighted", "aref") or trial.is_exact:
        return
    any_method = replace(trial.settings, method=None)
    answers = [Answer(replace(it.trial, settings=any_method), it.found) for it in comparisons]
    shared = [
        name
        for name in answers[0].trial.estimators
        if all(name in it.trial.estimators for it in answers)
    ]
    if fitting := _fitting(answers, tuple(shared)):
        yield (
            f'The answers are not those of method="{trial.settings.method}", but of '
            f"{fitting[0].estimator}. If that is meant, leave out method; or for vectors, take "
            "--method any."
        )


def _table(comparisons: list[Comparison]) -> list[str]:
    """Return the lines on the worst few of each kind of number."""
    lines = [
        f"Largest differences from {comparisons[0].estimator}, in bit; gradients in p, along the "
        "simplex:",
        f"  {'case':<24}{'where':<22}{'yours':>15}{'right':>15}{'tolerance':>11}",
    ]
    has_wrong_gradient = any("gradient" in it.wrong for it in comparisons)
    for kind in KINDS if has_wrong_gradient else (*KINDS, "along_p"):
        wrong = [it for it in comparisons if kind in it.wrong]
        for it in sorted(wrong, key=lambda it: -it.excess(kind).max())[:SHOWN]:
            k = np.unravel_index(it.excess(kind).argmax(), it.found[kind].shape)
            where = kind + (str([int(index) for index in k]) if k else "")
            right = 0.0 if kind == "along_p" else it.right[kind][k]
            numbers = f"{it.found[kind][k]:>15.9g}{right:>15.9g}{it.tolerance[kind][k]:>11.1e}"
            lines.append(f"  {it.trial.name:<24}{where:<22}{numbers}")
    return lines


def _explanation(comparisons: list[Comparison], candidates: list[list[str]]) -> Iterator[str]:
    """Yield the mistakes with their cures; or else what the differences show."""
    if len(candidates) > 1:
        yield f"These fit equally well: {'; '.join(' with '.join(it) for it in candidates)}."
        return
    if candidates:
        yield from cures(candidates[0])
        if "noise_variance" in candidates[0]:
            trial = comparisons[0].trial
            yield f"Take the case {trial.name}. {noise_of(trial.channel)}"
        return

    yield "None of the known mistakes fits every answer."
    ratios = [text for kind in KINDS for text in _constant_ratio(comparisons, kind)]
    needed = max(_tolerance_needed(it, kind) for it in comparisons for kind in it.found)
    yield from ratios
    if needed <= SMALL:
        rounded = f"{float(Context(prec=1, rounding=ROUND_UP).create_decimal(needed)):g}"
        yield (
            "The errors are small. Look for an epsilon, a clip, a coarse quadrature, or float32 "
            f'on the way, which precision="float32" allows. To accept them, pass '
            f"tolerance={rounded}, or --tolerance {rounded} to the command."
        )
    elif not ratios and not comparisons[0].trial.is_exact:
        yield (
            "If the code has its own demapper, draws or noise, or centres its points, use "
            'check_loss or check_sampled. If it integrates, pass method="exact", with its error '
            "as tolerance."
        )


def _constant_ratio(comparisons: list[Comparison], kind: str) -> Iterator[str]:
    """Yield a sentence if these numbers are one multiple of the right ones, or their conjugates."""
    given = [it for it in comparisons if kind in it.found]
    if not any(kind in it.wrong for it in given):
        return
    found, right, tolerance = (
        np.concatenate([getattr(it, name)[kind] for it in given], axis=None)
        for name in ("found", "right", "tolerance")
    )
    used = np.isfinite(right)
    ratio = found[used] @ right[used] / (right[used] @ right[used])
    is_constant = np.abs(found - ratio * right)[used] <= 2 * max(abs(ratio), 1) * tolerance[used]
    if used.sum() > 2 and is_constant.all():  # one or two numbers are always a multiple
        yield f"The {kind} is {ratio:.4g} times the right one."
    if kind == "points_gradient":
        signs = [
            np.broadcast_to((-1.0) ** np.arange(it.found[kind].shape[1]), it.found[kind].shape)
            for it in given
        ]
        if (np.abs(np.concatenate(signs, axis=None) * found - right) <= tolerance).all():
            yield "The points_gradient is the complex conjugate of the right one, as JAX gives it."


def _tolerance_needed(comparison: Comparison, kind: str) -> float:
    """Return the `tolerance` with which these numbers would pass, in bit."""
    trial, beyond = comparison.trial, comparison.errors(kind) - comparison.tolerance[kind]
    if kind == "points_gradient":
        beyond = beyond / trial.points_allowance(comparison.right[kind])
    return float(trial.settings.tolerance + (beyond.min() if kind == "along_p" else beyond.max()))
