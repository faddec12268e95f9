"""A p for each SNR, in the ways that people save one; and tables of amplitudes."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy
from support import DATA, close

import pcs_ref as pr

C = pr.qam(16)
SNRS = np.array([6.0, 10.0, 7.3])
P = np.array([pr.maxwell_boltzmann(C, it) for it in (0.15, 0.05, 0.1)])
P = P * (1 + np.arange(16) / 50) / (P @ (1 + np.arange(16) / 50))[:, None]  # with no symmetry
IQ = np.column_stack([C.points.real, C.points.imag])


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npz(**arrays):
    np.savez("sweep.npz", **arrays)
    return "sweep.npz"


def mat(**arrays):
    scipy.io.savemat("sweep.mat", arrays)
    return "sweep.mat"


def text(rows, separator=","):
    Path("sweep.csv").write_text("\n".join(separator.join(map(str, it)) for it in rows), "utf-8")
    return "sweep.csv"


def records(document):
    Path("sweep.json").write_text(json.dumps(document), "utf-8")
    return "sweep.json"


def long_rows(points=(IQ,) * 3):
    return [[SNRS[k], *points[k][m], P[k, m]] for k in range(3) for m in range(16)]


def cells(rows):
    array = np.empty(len(rows), dtype=object)
    array[:] = list(rows)
    return array


HEADER = ["snr_db", "I", "Q", "p"]
WITH_POINTS = {
    "rows": lambda: npz(snr_db=SNRS, points=C.points, p=P, labels=C.labels),
    "columns": lambda: mat(SNR=SNRS[:, None], constellation=IQ, P=P.T, MI=SNRS / 3),
    "unnamed": lambda: npz(EsN0_dB=SNRS.astype("float32"), x=C.points, learned=P),
    "counts": lambda: npz(snrs=SNRS, points=C.points, counts=np.round(1e15 * P)),
    "a ratio too": lambda: npz(snr=10 ** (SNRS / 10), snr_db=SNRS, points=C.points, p=P),
    "repeated points": lambda: npz(snr=SNRS, points=np.tile(C.points, (3, 1)), p=P),
    "repeated pairs": lambda: npz(snr=SNRS, points=np.tile(IQ, (3, 1, 1)), p=P),
    "a struct": lambda: mat(results={"SNRdB": SNRS, "points": C.points, "prob": P}),
    "cells": lambda: mat(snr_vec=SNRS, points=C.points, p=cells(P)),
    "a long table": lambda: text([HEADER, *long_rows()]),
    "with a rate": lambda: text(
        [["SNR (dB)", "re", "im", "prob", "mi"], *([*it, it[0] / 3] for it in long_rows())], ";"
    ),
    "pandas's index": lambda: text(
        [["", *HEADER], *([k, *it] for k, it in enumerate(long_rows()))]
    ),
    "by point": lambda: text([HEADER, *sorted(long_rows(), key=lambda it: it[1:3])]),
    "reordered": lambda: text([HEADER, *long_rows()[:16], *long_rows()[:15:-1]]),
    "named rows": lambda: text(zip(HEADER, *long_rows(), strict=True)),
    "long records": lambda: records([dict(zip(HEADER, it, strict=True)) for it in long_rows()]),
    "records": lambda: records(
        [{"snr": SNRS[k], "p": P[k].tolist(), "points": IQ.tolist()} for k in range(3)]
    ),
}
WITHOUT_POINTS = {
    "matrix": lambda: npz(snr_db=SNRS, p=P),
    "wide": lambda: text([["snr_db", *(f"p{m}" for m in range(16))], *np.column_stack([SNRS, P])]),
    "pandas": lambda: text([["snr", *range(16)], *np.column_stack([SNRS, P])]),
    "savetxt": lambda: text(
        [["# snr", *(f"p{m}" for m in range(16))], *np.column_stack([SNRS, P])]
    ),
    "wide, with an index": lambda: text(
        [["", "snr", *range(16)], *([k, SNRS[k], *P[k]] for k in range(3))]
    ),
    "long, with an index": lambda: text(
        [["", "snr", "p"], *([2 * k, it[0], it[3]] for k, it in enumerate(long_rows()))]
    ),
    "by index": lambda: text(
        [
            ["snr", "index", "p"],
            *([SNRS[k], m, P[k, m]] for m in range(15, -1, -1) for k in range(3)),
        ]
    ),
}
PLACES = [{"snr_db": it} for it in SNRS]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", WITH_POINTS)
def test_a_sweep_gives_its_points_and_the_p_of_each_snr(form):
    c, p = pr.read_constellation(WITH_POINTS[form](), at=PLACES)
    order = np.argsort(c.points)
    close(c.points[order], np.sort(C.points), 0)
    close(p[:, order], P[:, np.argsort(C.points)], 1e-14)


@pytest.mark.parametrize("form", WITH_POINTS | WITHOUT_POINTS)
def test_a_sweep_gives_the_probabilities_of_each_snr(form):
    path = (WITH_POINTS | WITHOUT_POINTS)[form]()
    close(pr.read_probabilities(path, 16, at=PLACES, constellation=C), P, 1e-14)
    for at in (None, {"snr_db": 8}):
        with pytest.raises(ValueError, match="a sweep of 3 distributions"):
            pr.read_probabilities(path, 16, at=at)


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_the_command_rates_each_p_at_its_snr(run, suffix):
    rows = run(f"rate --constellation {DATA}/sweeps/p_by_snr.{suffix} --snr 6,10 --json")
    close([row["mi"] for row in rows], [2.28847739, 3.25419547], 1e-8)


def test_with_as_many_snrs_as_points_the_sums_tell_the_orientation():
    p, snrs = np.random.default_rng(1).dirichlet(np.ones(4), 4), np.arange(4.0)
    for saved in (p, p.T):
        close(
            pr.read_constellation(npz(snr=snrs, points=pr.pam(4).points, p=saved), at=1)[1],
            p[1],
            1e-15,
        )
    with pytest.raises(ValueError, match="p is square"):
        pr.read_constellation(npz(snr=snrs, points=pr.pam(4).points, p=7 * p), at=1)


def test_two_snrs_beside_two_coordinates_are_no_two_constellations():
    for points in (IQ, IQ.T):
        c, p = pr.read_constellation(npz(snr=SNRS[:2], points=points, p=P[:2].T), at=1)
        close([c.points, p], [C.points, P[1]], 1e-15)


def test_snrs_that_only_go_with_rates_make_no_sweep():
    _, p = pr.read_constellation(npz(snr_db=SNRS, mi=SNRS / 3, points=C.points, p=P[0]))
    close(p, P[0], 1e-15)


MOVED = C.points * (1 + np.outer([0, 0.01, 0.02], abs(C.points)))
OURS = {"format": "pcs-ref-results", "version": 1, "snr_db": SNRS}


@pytest.mark.parametrize(
    "path",
    [
        lambda: DATA / "sweeps" / "points_differ.csv",
        lambda: text([HEADER, *long_rows(np.stack([MOVED.real, MOVED.imag], 2))]),
        lambda: npz(snr=SNRS, points=MOVED, p=P),
        lambda: npz(snr=SNRS, points=MOVED),
        lambda: mat(snr=SNRS[:2], points=MOVED[:2].T, p=P[:2].T),
        lambda: npz(snr=SNRS[:2], points=np.outer([1, 1.1], pr.pam(16).points), p=P[:2]),
        lambda: mat(points=MOVED, p=P, **OURS),
        lambda: records(
            OURS
            | {
                "snr_db": None,
                "points": IQ.tolist(),
                "results": [
                    {"snr_db": k, "p": P[k].tolist(), "points": (IQ + k).tolist()} for k in range(2)
                ],
            }
        ),
    ],
    ids=range(8),
)
def test_points_may_differ_between_the_snrs_but_not_in_a_list_for_at(path):
    first, second = (pr.read_constellation(path(), at=k)[0] for k in (0, 1))
    assert len(first) == len(second) == 16 and not np.array_equal(first.points, second.points)
    with pytest.raises(ValueError, match="a list for at needs one constellation"):
        pr.read_constellation(path(), at=[0, 1])


def test_each_snr_gets_its_own_points_and_p():
    c, p = pr.read_constellation(npz(snr=SNRS, points=MOVED, p=P), at={"snr_db": 7.3})
    close([c.points, p], [MOVED[2], P[2]], 1e-15)


def test_json_may_be_keyed_by_the_snr():
    path = records({str(snr): list(p) for snr, p in zip(SNRS, P, strict=True)})
    close(pr.read_probabilities(path, 16, at={"snr_db": 7.3}), P[2], 1e-15)


def test_a_row_that_does_not_sum_to_1_is_refused_and_n0_is_no_probability():
    header = ["snr_db", *(f"p{m}" for m in range(16))]
    with pytest.raises(ValueError, match=r"snr_db 10.*sums to 1\.35"):
        pr.read_probabilities(text([header, [6, *P[0]], [10, *1.35 * P[1]]]), 16, at=0)
    path = text([[*header, "N0"], [6, *P[0], 0.25], [10, *P[1], 0.1]])
    close(pr.read_probabilities(path, 16, at=1), P[1], 1e-15)


def test_a_repeated_snr_and_a_missing_row_are_named():
    rows = [[snr, *IQ[m], P[k, m]] for k, snr in enumerate([6, 10, 10]) for m in range(16)]
    for some in rows, rows[16:], rows[1:32]:
        with pytest.raises(ValueError, match=r"^(?!.*label).*repeated"):
            pr.read_constellation(text([["snr_db", "I", "Q", "p"], *some]), at=0)


def test_several_p_without_their_snrs_or_their_points_are_told_so():
    with pytest.raises(ValueError, match="holds several distributions; save their SNRs"):
        pr.read_constellation(npz(points=pr.pam(16).points, p=P, ebn0=SNRS))
    with pytest.raises(ValueError, match="no points; pass it as the probabilities"):
        pr.read_constellation(npz(snr=SNRS, p=P))


def test_a_long_sweep_may_have_more_rows_than_a_constellation_has_points():
    rows = [[snr, m, 1 + (m == snr)] for snr in range(70) for m in range(256)]
    assert (
        pr.read_probabilities(text([["snr", "index", "count"], *rows]), 256, at=69).argmax() == 69
    )


def test_amplitudes_draw_a_warning_except_on_imdd(run):
    line = f"rate --constellation {DATA}/sweeps/amplitudes.csv"
    out, errors = run(line)
    assert "2.0694566" in out and "warning" in errors and "add their negatives" in errors
    assert "warning" not in run(f"{line} --sigma1 0.1 --sigma2 0.3")[1]


def test_other_points_without_a_sign_draw_none():
    with warnings.catch_warnings(action="error"):
        for points in (pr.intensity_pam(2).points, pr.intensity_pam(8).points, np.arange(4.0)):
            pr.read_constellation(npz(points=points))
