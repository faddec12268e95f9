"""What a step shows beside a known channel: its noise, its exact rate and the demapper's loss."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, Array, blocks, log
from pcs_core.constellation import from_rows
from pcs_core.protocols import log_sigma_gradients, memoryless
from pcs_core.validation import MAX_DIMENSIONS
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.noise import judge_noise
from pcs_oracle._loss.power import Mean, cotangents_of_power, gradient_of_log_sigma, power_under
from pcs_oracle._loss.readings import score_symbols
from pcs_oracle._loss.step import STILL, Step, ratio
from pcs_oracle._loss.weights import Fit


class Reception:
    """A step on the scale of its channel, whose SNR refers to the power that x has.

    powers: (R,), as the test of the power found them.
    """

    def __init__(self, step: Step, channel: Any, points: Array, powers: Array) -> None:
        self.step, self.given_channel, self.given_points = step, channel, points
        self.constraint = getattr(channel, "constraint", "none")
        if self.constraint == "none":
            powers = np.ones(len(step.rows))
        scales = 1 / np.sqrt(step.for_each_symbol(powers))[:, None]
        self.points = scales * points
        self.x, self.y = (scales[step.symbol] * step.rows_of(name) for name in ("x", "y"))
        self.p = step.p * step.present / (step.p @ step.present)
        self.q = step.counts / step.samples
        self.channel = channel
        if isinstance(channel, pr.Fiber):
            self.channel = memoryless(channel, from_rows(points), self.p, self.q)

    def judge_noise(self) -> Finding:
        """The power is in doubt by what the absent symbols may have."""
        step, doubt = self.step, 1.0
        absent = (step.share * step.p) @ ~step.present
        if self.constraint == "average":
            doubt = 1 + 2 * absent * (self.points**2).sum(axis=1).max()
        elif self.constraint == "peak" and absent:
            doubt = 2.0
        rounding = float(np.finfo(np.result_type(step.graph.values["y"], np.float32)).eps)
        return judge_noise(self.channel, self.x, self.y, doubt=doubt, rounding=rounding)

    def judge_noise_term(self) -> Iterator[Finding]:
        """On the fibre, ln sigma must have the gradient of the channel's model in the graph."""
        step, points = self.step, self.given_points
        if not isinstance(self.given_channel, pr.Fiber) or not step.moves_x.any():
            return
        model = log_sigma_gradients(self.given_channel, from_rows(points), self.p, self.q)
        assert model is not None
        in_x = (model.in_points / np.maximum(step.counts, 1)[:, None])[step.symbol]
        due = step.vjp(x=in_x, p=model.in_p * step.present)
        under_p = Mean(self.p, 1.0 * step.present)
        of_power = step.vjp(
            **cotangents_of_power(step, under_p, points, 0.5 / power_under(step, self.p, points))
        )
        found = gradient_of_log_sigma(step)
        noise = step.rows_of("y") - step.rows_of("x")
        typical = step.vjp(x=noise) / (noise**2).sum()  # each of the two products in `found`

        allowed = STILL + 5 * ratio(step.p * ~step.present, step.p)
        for part in (step.moves_p, ~step.moves_p):
            if ratio(due[part], typical[part]) <= 1e-3 + 30 * step.rounding:
                continue  # such a term is too small to matter, or to show
            if (
                min(ratio((it - due)[part], due[part]) for it in (found, found - of_power))
                < allowed
            ):
                continue
            if ratio(found[part], due[part]) < STILL and step.present.all():
                text = "In the graph, the noise does not follow the input, as the fibre's does."
                yield Finding(text, mistake="missing_noise_term")
            else:
                text = (
                    "The gradient of the noise y - x is not the fibre's. Pass y attached, from a "
                    "batch that holds every symbol, and compute the kurtosis with nothing detached."
                )
                yield Finding(text, unjudged="noise_term")
            return

    @property
    def has_known_rate(self) -> bool:
        """Whether the step has one p, and sent each of its symbols on one of our channels."""
        step = self.step
        is_complete = len(step.rows) == 1 and (step.present | (step.p == 0)).all()
        is_ours = type(self.channel) in (pr.AWGN, pr.IMDD)
        return bool(is_complete and is_ours and self.x.shape[1] <= MAX_DIMENSIONS)

    def exact_rate(self, metric: str) -> float:
        """Return the rate of the sent points under p, in bit."""
        channel = self.channel
        if isinstance(channel, pr.AWGN):
            channel = replace(channel, constraint="none")
        labels = self.step.labels if metric == "bmi" else None
        return pr.exact_rate(from_rows(self.points, labels), channel, self.p, metric=metric).value

    def judge_demapper(self, fit: Fit, weights: Array) -> Finding:
        """Set the scores beside those of the matched demapper, on the same samples."""
        step = self.step
        labels = step.labels if fit.reading.metric == "bmi" else None
        matched = np.empty(step.samples)
        for samples in blocks(step.samples, step.size):
            logits = self.channel.log_likelihood(self.y[samples], self.points) + log(self.p)
            matched[samples] = score_symbols(logits, step.sent[samples], labels)[0].sum(axis=1)

        omega = weights[step.symbol] / (weights @ step.counts)
        differences = (matched - fit.scores) / LN2
        loss = omega @ differences
        error = np.linalg.norm(omega * (differences - loss))
        if loss < -5 * error - 0.01:
            return Finding(
                f"The demapper beats the matched one by {-loss:.3g} bit, which none can that sees "
                "y alone. Look whether it sees x or the symbols, or another y than this.",
                unjudged="transmitter",
            )
        return Finding(
            f"Your demapper loses {loss:z.4f} bit against the matched one, with a standard error "
            f"of {error:.4f}."
        )
