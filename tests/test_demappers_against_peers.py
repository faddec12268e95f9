"""Sionna, komm and OptiCommPy agree with us once docs/third-party.md's conversions are made."""

import numpy as np
import pytest
from support import close, skewed

import pcs_oracle
import pcs_ref as pr


def test_a_bmi_built_on_sionna_passes_the_oracle():
    mapping, torch = pytest.importorskip("sionna.phy.mapping"), pytest.importorskip("torch")

    def answer(case):
        theta = torch.tensor(case.parameters, requires_grad=True)
        p, sent, width = theta.softmax(0), torch.tensor(case.indices), case.labels.shape[1]
        c, z = (
            torch.tensor(a @ np.array([1, 1j])[: a.shape[1]] + 0j)
            for a in (case.points, case.noise)
        )
        x = c / (p @ c.abs().square()).sqrt()
        variance = 10 ** (-case.snr_db / 10) / case.points.shape[1]
        order = np.argsort(case.labels @ 2 ** np.arange(width)[::-1])  # Sionna's label is the row
        points = mapping.Constellation("custom", width, points=x[order], precision="double")
        symbols = mapping.SymbolDemapper("custom", constellation=points, precision="double")
        logits = symbols(
            x[sent] + variance**0.5 * z,
            torch.tensor(2 * variance, dtype=torch.float64),
            p[order].log(),
        )
        llrs = -mapping.SymbolLogits2LLRs("app", width, precision="double")(logits)
        g = torch.nn.functional.logsigmoid(torch.tensor(1.0 - 2 * case.labels)[sent] * llrs).sum(1)
        value = (-p @ p.log() + (p[sent] / torch.bincount(sent)[sent]) @ g) / np.log(2)
        return value, torch.autograd.grad(value, theta)[0]

    pcs_oracle.assert_matches(answer, parameter="logits", metric="bmi")


def received(c):
    rng = np.random.default_rng(1)
    p, y = skewed(rng, len(c), 3), rng.standard_normal(20) + 1j * rng.standard_normal(20)
    return (
        p,
        c.points / np.sqrt(p @ np.abs(c.points) ** 2),
        y if np.iscomplexobj(c.points) else y.real,
    )


@pytest.mark.parametrize("c", [pr.qam(16), pr.pam(8)], ids=repr)
def test_komm_s_posteriors(c):
    komm, (p, x, y) = pytest.importorskip("komm"), received(c)
    theirs = komm.Constellation(x[:, None]).posteriors(y, noise_power=10**-0.6, priors=p)
    close(np.exp(pr.log_posteriors(c, pr.AWGN(6), p, y)), theirs.reshape(20, -1), 1e-13)


def test_komm_s_capacity():
    komm = pytest.importorskip("komm")
    w = 0.6 * np.eye(4, 6) + 0.4 * np.random.default_rng(1).dirichlet(np.ones(6), 4)
    close(pr.discrete_capacity(w).lower, komm.DiscreteMemorylessChannel(w).capacity(), 1e-8)


@pytest.mark.parametrize("max_log", [False, True])
def test_opticommpy_s_llrs(max_log):
    metrics, c, channel = pytest.importorskip("optic.comm.metrics"), pr.qam(16), pr.AWGN(6)
    p, x, y = received(c)
    ours = pr.llrs(c, channel, p, y, demapper=pr.MaxLogDemapper(channel) if max_log else None)
    p = p - 1e-12 * max_log  # its max-log adds this to the prior
    close(ours, metrics.calcLLR(y, 10**-0.6, x, c.labels.copy(), p, max_log).reshape(20, 4), 1e-12)


def test_opticommpy_s_quadrature_passes_the_oracle():
    metrics = pytest.importorskip("optic.comm.metrics")
    c = pr.Constellation(pytest.importorskip("optic.comm.modulation").grayMapping(16, "qam"))

    def theirs(case):
        return metrics.theoryMI(16, "qam", case.snr_db, case.p, symmetry=False)

    own = {"constellation": c, "p": pr.maxwell_boltzmann(c, 0.1), "snr_db": 8}
    pcs_oracle.assert_matches(theirs, method="exact", tolerance=1e-3, **own)
