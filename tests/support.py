"""Reference data and random cases that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pcs_ref as pr

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
BATCHES = json.loads((DATA / "batches.json").read_text("utf-8"))["cases"]
REFERENCE = json.loads((DATA / "reference.json").read_text("utf-8"))
DIMENSIONS = json.loads((DATA / "dimensions.json").read_text("utf-8"))
ESTIMATORS = {"weighted": pr.weighted_rate, "aref": pr.aref_rate}
TERMS = ("entropy", "sampling", "prior", "normalization")

slow, crossing = pytest.mark.slow, pytest.mark.crossing
both_metrics = pytest.mark.parametrize("metric", ["mi", "bmi"])
both_methods = pytest.mark.parametrize("method", ["weighted", "aref"])
both_backends = pytest.mark.parametrize("backend", ["numba", "numpy"])


def close(found, right, tolerance, relative=0):
    """Unlike assert_allclose, NaN never equals NaN."""
    np.testing.assert_allclose(found, right, rtol=relative, atol=tolerance, equal_nan=False)


def said(report):
    """Its text, in one line."""
    return " ".join(report.text.split())


def shared(name):
    """Other people's data files are not part of the project."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}")
    return path


def unpack(case):
    channel = (pr.AWGN if "snr_db" in case["channel"] else pr.IMDD)(**case["channel"])
    return pr.Constellation(case["points"], case["labels"]), channel, case["p"]


def coordinates(c):
    return c.points.view(float).reshape(len(c), -1)


def opaque(model):
    """The same channel or demapper in a subclass, which gets no kernel and the general rule."""
    return type("Opaque", (type(model),), {})(**vars(model))


def scattered(rng, size, dimensions):
    return pr.Constellation(rng.standard_normal((size, dimensions)), rng.permutation(size))


def skewed(rng, size, depth=8):
    p = np.exp(-depth * rng.random(size))
    return p / p.sum()


def shuffled_batch(rng, size, samples, columns):
    """Holds every symbol, in a composition that has nothing to do with p."""
    indices = np.concatenate([np.arange(size), rng.integers(size, size=samples - size)])
    return pr.Batch(rng.permutation(indices), rng.standard_normal((samples, columns)))


def python(*arguments, cwd=ROOT, **environment):
    """Run a fresh interpreter with the checkout on its path."""
    env = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"} | environment
    env.pop("PYTHONWARNDEFAULTENCODING", None)  # there it would speak of other people's files
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, capture_output=True, encoding="utf-8", errors="replace"
    )


def assert_backends_agree(method, *inputs, **options):
    fast, slow = (ESTIMATORS[method](*inputs, backend=b, **options) for b in ("numba", "numpy"))
    close([fast.value, fast.standard_error], [slow.value, slow.standard_error], 1e-13, 1e-11)
    close(fast.gradient, slow.gradient, 1e-12, 1e-11)
    for term in TERMS:
        close(getattr(fast.terms, term), getattr(slow.terms, term), 1e-12, 1e-11)
    if fast.points_gradient is not None:
        close(fast.points_gradient, slow.points_gradient, 1e-12, 1e-11)
