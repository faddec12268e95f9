"""Find the method with which code that has failed would pass."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from pcs_oracle._settings import Settings
from pcs_oracle._trial import Outcome, Reading

# In the order in which they are tried; a pass with "any" says least.
_MEANINGS = {
    "weighted": "it weights each score by p / q",
    "aref": "it takes the plain mean of the scores, which is right for batches drawn from p",
    "exact": "it integrates",
    "any": "it is right on batches whose composition is p",
}


def passes(outcomes: Iterable[Outcome]) -> bool:
    """It stops at the first case that fails."""
    return all(isinstance(it, Reading) and not it.wrong for it in outcomes)


def another_method(
    settings: Settings, outcomes_with: Callable[[Settings], Iterable[Outcome]]
) -> list[str]:
    """A sentence that names it, if there is one. outcomes_with may refuse with a ValueError."""
    for method in (it for it in _MEANINGS if it != settings.method):
        try:
            if passes(outcomes_with(replace(settings, method=method))):
                return [f'The code passes with method="{method}": {_MEANINGS[method]}.']
        except ValueError:
            continue
    return []
