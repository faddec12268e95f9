"""Where the power does change: under which weights did the code mean it to be constant?"""

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.counts import NEGLIGIBLE
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._graph.energies import Energies
from pcs_oracle._graph.limits import AS_GOOD, HIDING, LIMITS

LOST, UNIFORM, BATCH = "missing_normalization_term", "uniform_normalization", "batch_power"
EXACT = 1e-5  # a power that is so near to a round number was computed in float32 at least


def fitting_normalizers(energies: Energies, *, trains_points: bool) -> dict[str, Array]:
    """The weights that nothing rules out, by the name of their mistake.

    Those under which the points keep their power count first, and then those that set it.
    """
    source = energies.inputs.source
    known = {LOST: source.p, UNIFORM: source.uniform, BATCH: source.q}
    keeping = _keeping_the_power(energies, known) if trains_points else {}
    fitting = _setting_the_power(energies, keeping or known) or keeping
    if LOST not in fitting:
        return fitting
    is_detached = trains_points and not keeping and not energies.absent.any()

    def is_a_rival(name: str) -> bool:
        """A detached scale, or weights that are all but p, lose the term and nothing else."""
        if name == BATCH and not source.is_trained:
            return True  # it may be right
        return not is_detached and bool(np.abs(known[name] - source.p).sum() > NEGLIGIBLE)

    return {name: it for name, it in fitting.items() if name == LOST or is_a_rival(name)}


def _keeping_the_power(energies: Energies, known: dict[str, Array]) -> dict[str, Array]:
    precision = energies.inputs.precision
    limit = HIDING if precision == "half precision" else LIMITS[precision].power
    changes = {name: energies.in_points(energies.through_x(it)) for name, it in known.items()}
    if (least := min(changes.values())) > limit:
        return {}
    return {name: it for name, it in known.items() if changes[name] <= 2 * least + EXACT}


def _setting_the_power(energies: Energies, known: dict[str, Array]) -> dict[str, Array]:
    if np.array_equal(energies.points, energies.points.round()):  # a QAM that was never scaled
        return {}
    rounding = ROUNDING[energies.inputs.precision].estimate
    powers = {name: float(it @ energies.filled) for name, it in known.items()}
    unknown = {
        name: 2 * it[energies.absent].sum() * energies.of_symbols.max() / powers[name]
        for name, it in known.items()
    }
    errors = {name: off_a_round_number(powers[name], rounding + unknown[name]) for name in known}
    best = min(errors, key=errors.__getitem__)
    if errors[best] == np.inf:
        return {}

    def fits(name: str) -> bool:
        """An exact power rules out every other. Any other may be near by chance."""
        doubt = EXACT / 100 if errors[best] <= EXACT else rounding + unknown[name]
        return bool(abs(powers[name] / powers[best] - 1) <= AS_GOOD * errors[best] + doubt)

    fitting = {name: it for name, it in known.items() if fits(name)}
    is_a_guess = list(fitting) == [UNIFORM] and unknown[UNIFORM] > 0
    return {} if is_a_guess else fitting


def off_a_round_number(power: float, tolerance: float) -> float:
    """The relative distance from a power that someone has set; infinite if it is near none.

    That is 1, another number of one digit, or a launch power in whole dBm.
    """
    if abs(power - 1) <= min(tolerance + 1e-3, 0.1):  # an epsilon may have lowered it
        return abs(power - 1)
    candidates = float(f"{power:.0e}"), float(10 ** np.round(np.log10(power), 1))
    error = min(abs(it / power - 1) for it in candidates)
    return error if error <= min(tolerance + EXACT, 5e-3) else np.inf
