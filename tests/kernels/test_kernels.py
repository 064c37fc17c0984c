import concurrent.futures

import numpy as np
import pytest
import threadpoolctl

import xkrig
from tests.support import SHAPES, agree, covariance
from xkrig.kernels.blas import _set_threads, one_thread
from xkrig.kernels.covariance import covariance_matrix
from xkrig.kernels.matmul import multiply, pack_strips
from xkrig.kernels.toeplitz import Toeplitz
from xkrig.models.structure import FAMILIES
from xkrig.models.terms import Terms

PARTS = [FAMILIES[name](1, 1) for name in SHAPES if FAMILIES[name].bounded]


@pytest.mark.parametrize(
    "part", [*PARTS, xkrig.Matern(1, 1, nu=0.2), xkrig.Matern(1, 1, nu=12), xkrig.Stable(1, 1, exponent=0.3)], ids=repr
)
def test_tables_follow_the_shapes_over_all_scales(part):
    lags = np.concatenate([[0, 1], np.geomspace(1e-12, 1e4, 20_000), 1 - np.geomspace(1e-6, 0.3, 500)])
    model = Terms.from_model(part, None).covariance_arrays(np.eye(3), 1e-100)
    tabulated = covariance_matrix(
        model, np.zeros((3, 1)), np.zeros(1, int), lags * np.eye(3)[:, :1], np.zeros(lags.size, int)
    )[0]
    np.testing.assert_allclose(tabulated[0, : lags.size], part.covariance(lags), atol=2e-12, rtol=0)


def test_products_match_numpy():
    random = np.random.default_rng(0)
    left, right = np.tril(random.normal(size=(37, 37))), random.normal(size=(37, 80))
    agree(multiply(pack_strips(left.T), right)[:37], left.T @ right)
    agree(multiply(pack_strips(left), right, lower=True, squared=True)[0], ((left @ right) ** 2).sum(0))


def test_fft_products_match_the_dense_matrix():
    model = xkrig.Exponential(1, 3, azimuth=30, ratio=0.4)
    shifts = np.stack(np.meshgrid(np.arange(-6.0, 7), np.arange(-4.0, 5)), -1).reshape(-1, 2)
    centers = np.stack(np.meshgrid(np.arange(7.0), np.arange(5.0)), -1).reshape(-1, 2)
    prior = Toeplitz(covariance(model, shifts, np.zeros((1, 2))).reshape(9, 13))
    field = np.random.default_rng(0).normal(size=(5, 7))
    dense = covariance(model, centers, centers)
    agree(prior(field).ravel(), dense @ field.ravel())
    agree(prior.solve(field, 0.5, 100).ravel(), np.linalg.solve(dense + 0.5 * np.eye(35), field.ravel()), 1e-7)


def test_overlapping_limits_restore_blas():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    def limited(_):
        with one_thread():
            return max(threads())

    original_counts = threads()
    _set_threads([2] * len(original_counts))  # The checks run with one, which would prove nothing.
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set(pool.map(limited, range(40))) == {1}
    assert set(threads()) == {2}
    _set_threads(original_counts)
