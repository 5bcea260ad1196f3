"""Zhang 2014: nonlinear filters on a 2-RC cell with exponential parameters, over noise and sampling period."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.filters import FILTERS, NOISES, PERIODS_S, experiment, soc_rmse
from bmsd.cell import Circuit
from tests.papers.batteries import ZHANG


def test_the_model_file_with_exponentials_gives_the_papers_voltages():
    run = experiment(1)
    modelled_v = Circuit(ZHANG.model(), run.soc[:1]).run(run.current_a, 1.0, 25.0)[:, 0]
    assert run.soc[-1] < 0.07
    assert np.sqrt(np.mean((modelled_v - run.voltage_v) ** 2)) < 0.002
    assert_allclose(modelled_v[run.soc > 0.25], run.voltage_v[run.soc > 0.25], atol=1e-4)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("period_s", PERIODS_S)
def test_each_filter_converges_at_each_period_and_noise(name, period_s):
    assert max(soc_rmse(name, period_s, noise, runs=3) for noise in NOISES) < 0.04


@pytest.mark.parametrize("name", FILTERS)
def test_the_error_grows_with_the_noise_and_with_the_period(name):
    assert soc_rmse(name, 40, NOISES[-1], runs=10) > 2 * soc_rmse(name, 40, NOISES[0], runs=10)
    assert soc_rmse(name, 40, NOISES[-1], runs=10) > 2 * soc_rmse(name, 1, NOISES[-1], runs=10)
