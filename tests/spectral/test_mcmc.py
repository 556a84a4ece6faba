import numpy as np
from scipy import stats

from xspde.inference import mcmc


def test_a_skewed_density_is_sampled_from_a_poor_approximation():
    def log_density(x):  # the log of a gamma variable, and a normal one that leans on it
        return 2 * x[0] - np.exp(x[0]) - 0.5 * (x[1] - x[0]) ** 2 if x[0] < 4 else np.nan

    runs = [mcmc.sample(log_density, np.array([2.0, -1]), 0.1 * np.eye(2), s) for s in range(4)]
    first, second = np.reshape([chains.draws for chains in runs], (-1, 2)).T
    assert all(chains.converged for chains in runs)
    assert stats.kstest(np.exp(first), stats.gamma(2).cdf).statistic < 0.03
    assert stats.kstest(second - first, "norm").statistic < 0.03


def test_diagnostics_see_autocorrelation_and_a_stray_chain():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 4000, 4))
    for step in range(1, 4000):
        draws[:, step, 1] += 0.8 * draws[:, step - 1, 1]
    draws[0, :, 2] += 2
    draws[..., 3] = 7
    r_hat, ess = mcmc.diagnose(draws)
    np.testing.assert_allclose(ess[:2], [16000, 16000 * 0.2 / 1.8], rtol=0.15)
    assert r_hat[:2].max() < 1.01 < 1.2 < r_hat[2] and np.isnan(r_hat[3])
