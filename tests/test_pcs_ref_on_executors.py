"""A sweep gives the same numbers on any executor."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
from support import crossing

import pcs_ref as pr


@contextmanager
def dask_executor():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@crossing
@pytest.mark.parametrize(
    "executor",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn")),
        dask_executor,
    ],
    ids=["threads", "processes", "dask"],
)
def test_a_sweep_gives_the_same_bits(executor):
    job = partial(pr.learn, pr.intensity_pam(4), metric="bmi", epochs=3, batch_size=256, rng=1)
    channels = [pr.AWGN(5), pr.AWGN(10, "peak"), pr.IMDD(0.1, 0.3)]
    here = [(r.rate, r.history.tobytes()) for r in map(job, channels)]
    with executor() as pool:
        assert [(r.rate, r.history.tobytes()) for r in pool.map(job, channels)] == here
