"""Bad arguments raise a ValueError that names them, before any kernel runs."""

import pickle

import numpy as np
import pytest

import pcs_oracle
import pcs_ref as pr
from pcs_core.fast.backend import Backend

C, CH = pr.pam(4), pr.AWGN(10)
BATCH = pr.Batch([0, 1, 2, 3], np.zeros(4))
REFUSALS = [
    ("p holds nan", lambda: pr.weighted_rate(C, CH, [np.nan, 0.5, 0.5, 0], BATCH)),
    (r"p\[0\] is negative", lambda: pr.aref_rate(C, CH, [-0.5, 0.5, 0.5, 0.5], BATCH)),
    ("p sums to 100.*divide by 100", lambda: pr.exact_rate(C, CH, [25] * 4)),
    ("p sums to 1.00002", lambda: pr.quantize([0.5, 0.50002], 8)),
    ("p has shape", lambda: pr.weighted_rate(C, CH, [0.5, 0.5], BATCH)),
    ("p must hold numbers", lambda: pr.exact_rate(C, CH, "bmi")),
    ("p0 sums", lambda: pr.learn(C, CH, p0=[1, 1, 1, 1])),
    ("indices holds 4", lambda: pr.aref_rate(C, CH, None, pr.Batch([4], [0.0]))),
    ("indices holds -1", lambda: pr.Batch([-1], [0.0])),
    ("indices holds 0.5", lambda: pr.Batch([0.5], [0.0])),
    ("indices has shape", lambda: pr.Batch([], [])),
    ("noise has shape", lambda: pr.Batch([0, 1], [0.0])),
    ("noise holds inf", lambda: pr.Batch([0], [np.inf])),
    ("noise has shape", lambda: pr.weighted_rate(pr.qam(4), CH, None, BATCH)),
    ("batch lacks symbol 3", lambda: pr.weighted_rate(C, CH, None, pr.Batch([0, 1, 2], [0, 0, 0]))),
    ("batch is a tuple", lambda: pr.weighted_rate(C, CH, None, ([0], [0]))),
    ("BMI needs labels", lambda: pr.learn(pr.Constellation([1, 2]), CH, metric="bmi")),
    ("size is 3", lambda: pr.draw_batch(C, CH, None, 3)),
    ("batch_size is 3", lambda: pr.learn(C, CH, batch_size=3)),
    ("size is 67108865", lambda: pr.draw_batch(C, CH, None, 2**26 + 1)),
    (r"limit is 2\^26", lambda: pr.Batch(np.broadcast_to(0, 2**26 + 1), 0)),
    ("metric is 'air'", lambda: pr.exact_rate(C, CH, metric="air")),
    ("method is", lambda: pr.learn(C, CH, method="adam")),
    ("backend is", lambda: pr.weighted_rate(C, CH, None, BATCH, backend="jax")),
    ("workers is 0", lambda: pr.weighted_rate(C, CH, None, BATCH, workers=0)),
    ("epochs is 1.5", lambda: pr.learn(C, CH, epochs=1.5)),
    ("rng is -1", lambda: pr.optimize(C, CH, rng=-1)),
    ("nodes is for", lambda: pr.exact_rate(C, CH, nodes=40)),
    ("snr_db is 301", lambda: pr.AWGN(301)),
    ("snr_db holds nan", lambda: pr.AWGN(np.nan)),
    ("constraint is", lambda: pr.AWGN(3, constraint="mean")),
    ("sigma1 is -0.1", lambda: pr.IMDD(-0.1, 1)),
    ("sigma2 is 0, too small", lambda: pr.IMDD(0, 0)),
    ("sigma2 is 1e-09, too small", lambda: pr.IMDD(0.1, 1e-9)),
    ("too small to resolve", lambda: pr.learn(pr.intensity_pam(8), pr.IMDD(0, 1e-9))),
    ("real points, not complex", lambda: pr.capacity(pr.qam(4), pr.IMDD(0.1, 0.1))),
    ("one is real and one complex", lambda: pr.llrs(C, CH, None, [1j])),
    ("channel of type int", lambda: pr.exact_rate(C, 10)),
    ("constellation is a list", lambda: pr.exact_rate([1, 2], CH)),
    ("variance is 0", lambda: pr.GaussianDemapper(CH, 0)),
    ("points holds nan", lambda: pr.Constellation([np.nan])),
    ("points has shape", lambda: pr.Constellation(np.ones((8, 5)))),
    ("at most 4 real", lambda: pr.Constellation(np.ones((8, 3), complex))),
    ("complex points, not 4-D", lambda: pr.exact_rate(pr.Constellation(np.eye(4)), pr.Fiber(9))),
    ("real points, not 3-D", lambda: pr.learn(pr.Constellation(np.eye(3)), pr.IMDD(0.1, 0.1))),
    (r"shape \(N, 4\)", lambda: pr.log_posteriors(pr.Constellation(np.eye(4)), CH, None, [1j] * 2)),
    ("tol is 0", lambda: pr.exact_rate(C, CH, tol=0)),
    ("entropy of p, 2 bit", lambda: pr.required_snr(C, 2)),
    ("entropy of p, 1 bit", lambda: pr.required_snr(C, 1.5, [0, 0.5, 0.5, 0])),
    ("rate is 0", lambda: pr.required_snr(C, 0)),
    ("coincide keep it to 1", lambda: pr.required_snr(pr.Constellation([1, 1, -1, -1]), 1.5)),
    ("too flat", lambda: pr.required_snr(C, 2 - 1e-13)),
    ("number of points is 16385", lambda: pr.Constellation(np.arange(16385))),
    ("duplicate labels", lambda: pr.Constellation([1, 2, 3], [0, 1, 1])),
    ("labels has shape", lambda: pr.Constellation([1, 2, 3], [0, 1])),
    ("no power", lambda: pr.exact_rate(pr.Constellation([0, 1]), CH, [1, 0])),
    ("size is 12", lambda: pr.qam(12)),
    ("size is 1099511627776", lambda: pr.qam(2**40)),
    ("either nu or entropy", lambda: pr.maxwell_boltzmann(C)),
    ("entropy is 0.5", lambda: pr.maxwell_boltzmann(C, entropy=0.5)),
    ("normalise the rows", lambda: pr.discrete_capacity([[1, 1], [1, 0]])),
    ("no input meets", lambda: pr.discrete_capacity(np.eye(2), cost=[1, 2], budget=0.5)),
    ("go together", lambda: pr.discrete_capacity(np.eye(2), cost=[1, 2])),
    ("tol is -1", lambda: pr.capacity(C, CH, tol=-1)),
    ("whose p is 0", lambda: pr.measured_rates(C, CH, [0, 0.5, 0.5, 0], [0], [0.1])),
    ("bits must be 0 or 1", lambda: pr.llr_rates([[2]], [[1.0]])),
]


@pytest.mark.parametrize(("message", "call"), REFUSALS, ids=[message for message, _ in REFUSALS])
def test_refusal(message, call, monkeypatch):
    monkeypatch.delattr(Backend, "sums")
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "row", [[-3, -1, 1, 3], [-1, 0, 1], [-1, 1], [1j, -1j], [1, 1j, -1], [*range(8)]], ids=str
)
def test_a_row_of_points_is_a_vector(row):
    labels = np.arange(len(row))[::-1]
    right = pr.Constellation(row, labels)
    for given in (labels, labels[None], right.labels):
        c = pr.Constellation([row], given)
        assert c.points.tolist() == row and np.array_equal(c.labels, right.labels)
    assert pr.Constellation([row]).points.tolist() == row
    assert np.array_equal(pr.llrs(right, CH, None, [row]), pr.llrs(right, CH, None, row))


def test_a_single_point_of_several_coordinates_stays_one():
    assert pr.Constellation([[1, 2]], [0]).points.tolist() == [1 + 2j]
    one = pr.Constellation([[1, 2, 3]], [[0, 1]])
    assert pickle.loads(pickle.dumps(one)).points.tolist() == [[1, 2, 3]]
    assert pr.llrs(pr.qam(4), CH, None, [[0.1, 0.2]]).shape == (1, 2)


def test_numpy_s_scalars_are_choices():
    assert pr.measured_rates(C, CH, None, [0, 3], [-2, 2.1], fit=np.True_).gain > 1
    assert len(pr.learn(C, CH, epochs=0, average=np.int64(1)).p) == 4
    vectors = pcs_oracle.vectors(dimensions=np.int64(1), extremes=np.False_)
    assert vectors == pcs_oracle.vectors(dimensions=1)
