"""Constellations, distributions and batches."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import entropy
from support import close

import pcs_ref as pr
from pcs_core.sampling import nearest_counts


def test_quantize_equals_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(150):
        size = int(rng.integers(1, 5))
        n, p = size + int(rng.integers(7)), rng.dirichlet(np.full(size, 0.3))
        for least, counts in ((1, pr.quantize(p, n)), (0, nearest_counts(p, n, 0))):
            every = np.array([c for c in product(range(least, n + 1), repeat=size) if sum(c) == n])
            assert counts.sum() == n and counts.min() >= least
            close(np.abs(counts - n * p).sum(), np.abs(every - n * p).sum(axis=1).min(), 1e-12)


@pytest.mark.parametrize(
    ("method", "counts"), [("weighted", [1, 1, 3, 3]), ("aref", [0, 0, 4, 4]), ("uniform", [2] * 4)]
)
def test_each_method_has_its_composition(method, counts):
    batch = pr.draw_batch(pr.qam(4), pr.AWGN(0), [0, 0.02, 0.49, 0.49], 8, rng=1, method=method)
    assert np.bincount(batch.indices).tolist() == counts and batch.noise.shape == (8, 2)


@pytest.mark.parametrize("c", [pr.qam(4), pr.qam(8), pr.qam(256), pr.pam(16), pr.psk(8)], ids=repr)
def test_nearest_neighbours_differ_in_one_bit(c):
    distance = np.abs(c.points[:, None] - c.points)
    i, j = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
    assert ((c.labels[i] != c.labels[j]).sum(axis=1) == 1).all()


def test_square_qam_has_the_gray_bits_of_i_then_of_q():
    c = pr.qam(16)
    assert c.points[[0, 2, 9]].tolist() == [-3 - 3j, -3 + 1j, 1 - 1j]
    assert c.labels[[0, 2, 9]].tolist() == [[0, 0, 0, 0], [0, 0, 1, 1], [1, 1, 0, 1]]


@pytest.mark.parametrize(
    ("size", "energy", "snr_db", "bmi"), [(32, 20, 13, 3.976), (128, 82, 18, 5.56)]
)
def test_cross_qam_is_the_usual_cross_with_good_labels(size, energy, snr_db, bmi):
    c = pr.qam(size)
    assert len(set(c.points)) == size
    close(np.mean(np.abs(c.points) ** 2), energy, 1e-12)
    assert pr.exact_rate(c, pr.AWGN(snr_db), metric="bmi").value >= bmi


def test_maxwell_boltzmann_by_nu_and_by_entropy():
    close(pr.maxwell_boltzmann(pr.pam(4), np.log(4) / 8), [0.1, 0.4, 0.4, 0.1], 1e-15)
    close(pr.maxwell_boltzmann(pr.pam(4), 1e9), [0, 0.5, 0.5, 0], 0)
    for target in (2, 2.000001, 3.3, 5.999999, 6):
        close(entropy(pr.maxwell_boltzmann(pr.qam(64), entropy=target), base=2), target, 1e-12)
    close(pr.maxwell_boltzmann(pr.psk(8), entropy=3), 1 / 8, 1e-16)


def test_a_matcher_s_counts_may_be_0():
    assert pr.quantize([0.7, 0.26, 0.03, 0.01], 10, minimum=0).tolist() == [7, 3, 0, 0]
    assert pr.quantize([0.7, 0.26, 0.03, 0.01], 2, minimum=0).tolist() == [1, 1, 0, 0]
    assert pr.quantize([0.7, 0.26, 0.03, 0.01], 10, minimum=2).tolist() == [4, 2, 2, 2]
    for minimum, text in [(-1, "minimum is -1"), (0.5, "whole number"), (3, "at least 12")]:
        with pytest.raises(ValueError, match=text):
            pr.quantize([0.25] * 4, 10, minimum=minimum)
