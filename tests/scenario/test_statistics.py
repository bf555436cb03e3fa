import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gltgjax.scenario.statistics import SampleStatistics

COUNT = 30_000


@pytest.mark.parametrize("cuts", [[], [1, 3, 777], [19_000, 21_000, 29_999]])
def test_statistics_are_those_of_all_the_rows_however_they_are_cut(cuts):
    random = np.random.default_rng(0)
    ok = (random.random(COUNT) > 0.003) & (np.arange(COUNT) > 0)
    x = np.where(ok, [[2e8], [-1e8]] + np.tril(np.ones((2, 2))) @ random.normal(size=(2, COUNT)), np.nan)
    dv = np.where(ok, random.lognormal(size=COUNT), np.nan)
    columns = {"ok": ok, "status": np.where(ok, "ok", "impact"), "dv_total_km_s": dv, "x": x[0], "y": x[1]}
    found = SampleStatistics(COUNT, 0, {"end": ["x", "y"]})
    for begin, end in itertools.pairwise([0, *cuts, COUNT]):
        found.add(found.of_block({key: column[begin:end] for key, column in columns.items()}))

    assert found.failures == {"impact": np.sum(~ok)}
    assert_allclose(found.moments["end"].mean, x[:, ok].mean(axis=1), rtol=1e-13)
    assert_allclose(found.moments["end"].covariance, np.cov(x[:, ok]), rtol=1e-8)
    assert_array_equal(found.first_rows["end"], x.T[:2000])
    assert found.total.result().dv99_km_s == pytest.approx(np.quantile(np.where(ok, dv, 1e9), 0.99))
    edges, counts = dict(found.total.histogram()).values()
    assert edges[-1] == pytest.approx(dv[ok][:20_000].max() + 0.2 * np.ptp(dv[ok][:20_000]))
    assert_array_equal(counts, np.histogram(dv[ok].clip(*edges[[0, -1]]), edges)[0])
