"""Find the mistake, or the pair of mistakes, that reproduces the answers on every case."""

from functools import cache
from itertools import combinations

import numpy as np

from pcs_oracle._mistakes import SCORING, Flaw, possible_flaws
from pcs_oracle._model import Parts, assemble, rescale, score_samples
from pcs_oracle._trial import Answer, Trial

# Samples times points, beyond which two mistakes in the scoring are not tried together.
LARGE = 2**20


def diagnose(answered: list[tuple[Trial, Answer]], *, sampled: bool = False) -> list[list[str]]:
    """Every smallest set of mistakes that fits. Sampled answers are too noisy to tell pairs."""

    @cache
    def scored(trial: Trial, flaws: tuple[Flaw, ...]) -> Parts:
        return score_samples(trial, dict(flaws))

    def can_model(trial: Trial, scoring: tuple[Flaw, ...]) -> bool:
        if trial.batch is None:
            return sampled and "weights_ignored" not in dict(scoring)
        return len(scoring) < 2 or len(trial.batch.indices) * len(trial.p) <= LARGE

    def fits(flaws: tuple[Flaw, ...], trial: Trial, answer: Answer) -> bool:
        scoring = tuple(flaw for flaw in flaws if flaw[0] in SCORING)
        if {name for name, _ in flaws} <= {"nats", "negated"}:
            predicted = rescale(trial.right, dict(flaws))
        elif can_model(trial, scoring):
            predicted = assemble(trial, scored(trial, scoring), dict(flaws))
        else:
            return False
        return all(d.excess <= 1 for d in trial.differences(answer, predicted, trial.p > 0))

    candidates = possible_flaws(answered[0][0].settings)
    for count in (1,) if sampled else (1, 2):
        found: list[list[str]] = []
        for flaws in combinations(candidates, count):
            names = [name for name, _ in flaws]
            if len(set(names)) == count and names not in found:
                with np.errstate(all="ignore"):  # a flaw may well overflow; then it does not fit
                    if all(fits(flaws, trial, answer) for trial, answer in answered):
                        found.append(names)
        if found:
            return found
    return []
