"""With no switch on, the oracle's forward pass tests the hand-derived gradients once more."""

import pytest

from pcs_oracle._fixed.answers import Answer
from pcs_oracle._fixed.cases import fixed_cases
from pcs_oracle._fixed.comparison import held_against
from pcs_oracle._fixed.diagnosis import MOST_WORK, Probes
from pcs_oracle._fixed.switches import Form
from pcs_oracle._fixed.trial import trial_of
from pcs_oracle._settings import settings_from


@pytest.mark.parametrize("method", [None, "exact"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"dimensions": 1, "metric": "bmi"},
        {"dimensions": 2, "constraint": "peak"},
        {"channel": "fiber", "metric": "bmi"},
        {"channel": "imdd"},
    ],
    ids=str,
)
def test_the_pass_without_a_switch_is_the_reference(keywords, method):
    settings = settings_from(keywords | {"method": method})
    trial = trial_of(fixed_cases(settings)[0], settings)
    for estimator in trial.estimators:
        right = trial.reference(estimator, in_points=True).right
        comparison = held_against(Answer(trial, right), estimator)
        probes = Probes([comparison], MOST_WORK).of(estimator)
        assert {it.kind for it in probes} == {"value", "gradient", "points_gradient"}
        for probe in probes:
            found = probe.forward(Form(estimator), ())
            assert found == pytest.approx(probe.found, abs=1e-6 if method else 1e-12)
