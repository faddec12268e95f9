"""The estimators' gradient where p_m = 0: the limit from above."""

from dataclasses import replace

import numpy as np

from pcs_core.arrays import FloatArray, times_log
from pcs_core.results import Terms
from pcs_core.sums import Job


def with_limits(job: Job, gradient: FloatArray, terms: Terms) -> tuple[FloatArray, Terms]:
    """Put back the ln p_m that such a symbol's scores lack. One of them cancels the entropy's."""
    p = job.p
    if p.all():
        return gradient, terms
    times = job.link.lone_decisions(p) * (p == 0) * (job.counts > 0)
    prior = terms.prior + times
    limit = times_log(times - 1, p) - 1 + terms.sampling + prior + terms.normalization + terms.noise
    sampling = terms.sampling + times_log(times, p)
    return np.where(p > 0, gradient, limit), replace(terms, sampling=sampling, prior=prior)
