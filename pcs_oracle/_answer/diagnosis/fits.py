"""Name the mistakes that explain the answers.

There is one rule. A mistake is named only if it explains a difference: with it, at most a tenth of
what is off without it remains, beyond the tolerance. That goes for the names together, in each kind
of number, and for each name beside the others.

A wrong unit or sign, or a lost term, is a factor on some terms. Other mistakes change the terms
themselves, so the factors are tried again on the terms that those would give.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pcs_oracle._answer.diagnosis.flaws import TERMS, Flaw, named_factors, scoring_flaws
from pcs_oracle._answer.diagnosis.model import entropy_of
from pcs_oracle._answer.diagnosis.predictions import (
    Rows,
    change_by,
    informative,
    modelled_terms,
    right_terms,
    rows_of,
)
from pcs_oracle._answer.readings import Reading, have_own_scores
from pcs_oracle._answer.trial import Numbers
from pcs_oracle._common.arrays import quietly
from pcs_oracle._mistakes import CURES

TENTH = 0.1

# Values alone, or a few numbers, lie within a tenth of some mistake by chance. They may differ from
# it only by the error of a quadrature, in bit, which max-log's kinks make larger; and a few numbers
# get only one name.
FEW, FINE, COARSE = 3, 3e-4, 3e-3

Flaws = tuple[Flaw, ...]


class Fit(NamedTuple):
    """Mistakes that explain the answers, but for a misfit in bit."""

    names: tuple[str, ...]
    misfit: float


class _Guess(NamedTuple):
    """Flaws that change the scores; that change other terms; and that are factors on the terms."""

    scoring: Flaws = ()
    sums: Flaws = ()
    factors: Flaws = ()

    @property
    def names(self) -> tuple[str, ...]:
        made = dict(self.scoring + self.sums + self.factors)
        return tuple(name for name in CURES if name in made)

    @property
    def complexity(self) -> tuple[int, int]:
        """Of as many mistakes, factors on the terms are the simpler cause."""
        return len(self.names), len(self.scoring) + ("uniform_entropy" in self.names)

    def without(self, name: str) -> "_Guess":
        return _Guess(*(tuple(flaw for flaw in flaws if flaw[0] != name) for flaws in self))


@quietly
def diagnose(readings: list[Reading]) -> list[Fit]:
    """The smallest sets of mistakes that fit about as well as any; more than one is a tie."""
    readings = sorted(filter(informative, readings), key=lambda it: len(it.trial.p))
    if not any(kind in informative(it) for it in readings for kind in it.wrong):
        return []
    flaws = [] if have_own_scores(readings) else scoring_flaws(readings[0].trial.settings)
    answers, best = _Answers(readings), np.inf
    if not np.isfinite(list(answers.differences.values())).all():
        return []
    found: dict[_Guess, float] = {}

    def has_no_idle_name(guess: _Guess) -> bool:
        return all(found[guess] < found.get(guess.without(it), np.inf) for it in guess.names)

    for count in (0, 1) if answers.are_few else (0, 1, 2):
        if count == 2 and best == 0:
            break
        for scoring in combinations(flaws, count):
            if len(dict(scoring)) == count:  # and not one mistake made in two ways
                found |= answers.guesses(scoring, most=best / TENTH)
        ranked = sorted(filter(has_no_idle_name, found), key=lambda it: (found[it], it.complexity))
        best = next((found[it] for it in ranked if answers.explains(it)), np.inf)

    good = [it for it in ranked if found[it] <= best / TENTH < np.inf]
    for complexity in sorted({it.complexity for it in good}):
        simplest = [it for it in good if it.complexity == complexity and answers.explains(it)]
        if simplest:
            return list({it.names: Fit(it.names, found[it]) for it in simplest[::-1]}.values())
    return []


class _Answers:
    """Some readings, with the cheap ones first, and the terms that each guess gives them."""

    def __init__(self, readings: list[Reading]) -> None:
        self.readings = readings
        self.kinds = [kind for kind in TERMS if any(kind in informative(it) for it in readings)]
        numbers = sum(it.found[kind].size for it in readings for kind in informative(it))
        self.are_few = numbers <= FEW
        self.right = {reading: right_terms(reading) for reading in readings}
        self.modelled: dict[Reading, Numbers] = {}
        self.flawed: dict[tuple[Reading, Flaws], Numbers | None] = {}
        self.differences = {kind: self._misfit(_Guess(), kind, readings) for kind in self.kinds}

    def guesses(self, scoring: Flaws, most: float) -> dict[_Guess, float]:
        """Each with these flaws in the scoring that may explain the answers, and its misfit."""
        places, factors = named_factors()
        found: dict[_Guess, float] = {}
        for sums in self._sums():
            alive = np.arange(len(places))
            squares = {kind: np.zeros(len(places)) for kind in self.kinds}
            tested = False
            for reading, kind in product(self.readings, self.kinds):
                if rows := self._rows(reading, kind, _Guess(scoring, sums)):
                    squares[kind][alive] += rows.squares(factors[kind][alive] @ rows.terms)
                    limit = min(TENTH * self.differences[kind], most)
                    alive, tested = alive[squares[kind][alive] <= limit**2], True
                if not len(alive):
                    break
            misfits, flaws = np.sqrt(sum(squares.values(), np.zeros(1))), list(places)
            found |= {_Guess(scoring, sums, flaws[k]): float(misfits[k]) for k in alive if tested}
        return found

    def explains(self, guess: _Guess) -> bool:
        readings = [it for it in self.readings if self._terms(it, guess.scoring) is not None]
        left = {kind: self._misfit(guess, kind, readings) for kind in self.kinds}
        if self.are_few or self.kinds == ["value"]:
            error = FINE if self.are_few and "max_log" not in guess.names else COARSE
            most = error * np.sqrt(len(readings))
            if (self.are_few and len(guess.names) > 1) or max(left.values()) > most:
                return False

        def earns_its_name(name: str, kind: str) -> bool:
            """A mistake that the tolerance would have let pass explains no failure."""
            rest = guess.without(name)
            is_tenth = left[kind] < TENTH * self._misfit(rest, kind, readings)
            made, not_made = (self._predicted(it, kind, readings) for it in (guess, rest))
            return is_tenth and bool((np.abs(made.terms - not_made.terms) > made.tolerance).any())

        return (
            all(any(earns_its_name(name, kind) for kind in self.kinds) for name in guess.names)
            and all(left[it] <= TENTH * self._misfit(_Guess(), it, readings) for it in self.kinds)
            and not any(self._is_a_plain_factor(guess, kind, readings) for kind in self.kinds)
        )

    def _is_a_plain_factor(self, guess: _Guess, kind: str, readings: list[Reading]) -> bool:
        """Whether one factor on the right gradient explains what the guess leaves of it."""
        right, made = (self._predicted(it, kind, readings) for it in (_Guess(), guess))
        found = right.found
        if kind == "value" or len(found) <= FEW or not right.terms.any():
            return False
        scaled = right.terms * (found @ right.terms) / (right.terms @ right.terms)
        by_factor, by_guess, by_nothing = np.linalg.norm(
            [scaled - found, made.terms - found, right.terms - found], axis=1
        )
        return bool(by_factor < TENTH * (by_guess - TENTH**2 * by_nothing))

    def _misfit(self, guess: _Guess, kind: str, readings: list[Reading]) -> float:
        rows = self._predicted(guess, kind, readings)
        return float(np.sqrt(rows.squares(rows.terms)))

    def _predicted(self, guess: _Guess, kind: str, readings: list[Reading]) -> Rows:
        """All numbers of one kind, with their terms added up."""
        places, factors = named_factors()
        blocks = [rows for it in readings if (rows := self._rows(it, kind, guess))]
        sums = [factors[kind][places[guess.factors]] @ it.terms for it in blocks]
        columns = [it.found for it in blocks], sums, [it.tolerance for it in blocks]
        return Rows(*(np.concatenate([[], *column]) for column in columns))

    def _sums(self) -> Iterator[Flaws]:
        """These mistakes change terms, but need no new scores."""
        entropies, reductions = ["", "uniform_entropy"], [""]
        if self.readings[0].trial.settings.metric == "bmi":
            entropies, reductions = [*entropies, "bitwise_entropy"], ["", "mean_over_bits"]
        for names in product(entropies, reductions):
            yield tuple((name, True) for name in names if name)

    def _rows(self, reading: Reading, kind: str, guess: _Guess) -> Rows | None:
        if kind not in informative(reading) or not (terms := self._terms(reading, guess.scoring)):
            return None
        trial, parts, sums = reading.trial, terms[kind].copy(), dict(guess.sums)
        first = int(kind != "points_gradient")  # the first term that is not the entropy's
        if "mean_over_bits" in sums:
            parts[first:] /= np.asarray(trial.constellation.labels).shape[1]
        if "bitwise_entropy" in sums and first:
            value, gradient = entropy_of(trial, bitwise=True)
            parts[0] = value if kind == "value" else reading.as_judged(gradient)
        if "uniform_entropy" in sums and first:
            parts[0] = np.log2(len(trial.p)) if kind == "value" else 0.0
        return rows_of(reading, kind, parts)

    def _terms(self, reading: Reading, scoring: Flaws) -> Numbers | None:
        right = self.right[reading]
        if not scoring:
            return right
        if (reading, scoring) not in self.flawed:
            if reading not in self.modelled:
                self.modelled[reading] = modelled_terms(reading, ())
            try:
                change = change_by(reading, scoring, self.modelled[reading])
            except ValueError:  # the flaw leads to a channel that cannot be, so it does not fit
                change = dict.fromkeys(right, np.array(np.nan))
            self.flawed[reading, scoring] = change and {it: right[it] + change[it] for it in right}
        return self.flawed[reading, scoring]
