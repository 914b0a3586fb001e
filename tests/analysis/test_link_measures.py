"""Granger magnitudes and the other measures of a link's strength."""

import numpy as np
import pandas as pd
import pytest
from examples import drifting, monthly
from nitime.algorithms import granger_causality_xy
from numpy.testing import assert_allclose
from oracles import assert_close
from scipy import linalg
from statsmodels.tools.sm_exceptions import EstimationWarning

import statespace_em as se
from statespace_em.analysis.frequencies import FrequencyRange
from statespace_em.analysis.measures import Process, frequency_measure

pytestmark = pytest.mark.usefixtures("any_doubts")


def forecast_variances(results, kept, lags=150):
    """Regress the signal's channels `kept` on their own past, by the Yule-Walker equations."""
    A, design, selection, Q, _ = results.matrices
    cov, design = linalg.solve_discrete_lyapunov(A, selection @ Q @ selection.T), design[kept]
    acov = [design @ np.linalg.matrix_power(A, lag) @ cov @ design.T for lag in range(lags + 1)]
    past = np.block([[acov[j - i] if j >= i else acov[i - j].T for j in range(lags)] for i in range(lags)])
    cross = np.hstack(acov[1:])
    return np.diag(acov[0] - cross @ np.linalg.solve(past, cross.T))


def test_magnitudes_equal_a_long_regression_and_tests_equal_test_causality(chain):
    table = chain.granger()
    assert table.index.names == ["target", "source"] and len(table) == 6
    for (target, source), row in table.iterrows():
        kept = [j for j in range(3) if j != source]
        ratio = forecast_variances(chain, kept)[kept.index(target)] / chain.sigma_u[target, target]
        test = chain.test_causality(target, source)
        assert row["magnitude"] == pytest.approx(np.log(ratio), abs=1e-8)
        assert row[1:].tolist() == pytest.approx([test.test_statistic, test.df, test.pvalue])


def test_the_spectral_form_integrates_to_the_magnitudes(chain):
    mean = chain.spectral_granger(fs=200).band_average().stack()
    assert_close(mean[chain.granger().index], chain.granger()["magnitude"].to_numpy(), 1e-8)


def test_two_channels_equal_nitime():
    results = se.EmbeddedVAR(monthly() @ np.array([[1, 0.4], [0, 1]]), 2, obs_cov="zero").fit()
    angles, forward, backward, *_ = granger_causality_xy(-results.coefs, results.sigma_u, n_freqs=64)
    value = results.spectral_granger(angles / (2 * np.pi)).value
    assert_close(value[:, 1, 0], forward, 1e-9)
    assert_close(value[:, 0, 1], backward, 1e-9)


def test_the_other_measures_equal_scot_without_noise(chain):
    scot = pytest.importorskip("scot.connectivity")
    results = chain.model.clone(chain.model.endog, obs_cov="zero").fit()
    theirs = scot.Connectivity(results.coefs.transpose(1, 2, 0).reshape(3, -1), results.sigma_u, 16)
    expected = {"dtf": theirs.DTF(), "gpdc": theirs.GPDC(), "pdc": theirs.PDC()}
    for name, value in (expected | {"partial_coherence": abs(theirs.pCOH()) ** 2}).items():
        assert_close(getattr(results, name)(np.arange(16) / 31).value, value.transpose(2, 0, 1), 1e-12)


def test_the_other_measures_follow_from_the_spectrum_and_the_responses(chain):
    cycles = np.linspace(0, 0.5, 9)
    transfer = np.einsum("fh,hij->fij", np.exp(-2j * np.pi * np.outer(cycles, range(401))), chain.irf(400).irfs)
    assert_close(chain.dtf(cycles).value ** 2, abs(transfer) ** 2 / (abs(transfer) ** 2).sum(2, keepdims=True), 1e-10)
    weighted = abs(np.linalg.inv(transfer)) ** 2 / np.diag(chain.sigma_u)[:, None]
    assert_close(chain.gpdc(cycles).value ** 2, weighted / weighted.sum(1, keepdims=True), 1e-10)
    S = chain.spectrum(cycles).value
    rest = S[:, :2, :2] - S[:, :2, 2:] @ S[:, 2:, :2] / S[:, 2:, 2:]
    expected = abs(rest[:, 0, 1]) ** 2 / (rest[:, 0, 0] * rest[:, 1, 1]).real
    assert_close(chain.partial_coherence(cycles).value[:, 0, 1], expected, 1e-10)


def test_fixed_links(chain):
    fixed = {"L1.2.1": 0, "L2.2.1": 0, "L1.0.1": 0.5, "L1.1.0": 0}
    table = chain.model.fit_constrained(fixed, n_starts=1).granger()
    assert table.loc[1, 2].tolist() == pytest.approx([0, 0, 0, 1], abs=1e-12)
    assert table.loc[(1, 0), "pvalue"] == 0 and table.loc[(0, 1), "df"] == 1


def test_magnitudes_warn_where_one_shock_drives_both_channels():
    y = se.simulate.noisy_var([[[0.5, 0.4], [0, 0.5]]], 500, 0.5, rng=0)
    results = se.EmbeddedVAR(y, 1, state_cov=np.ones((2, 2))).fit()
    for measure in (results.granger, results.spectral_granger, lambda: results.surrogate_test(n_surrogates=3)):
        with pytest.warns(EstimationWarning, match="magnitude of a strong link can be zero") as caught:
            measure()
        assert {one.filename for one in caught if "strong link" in str(one.message)} == {__file__}


def test_a_test_shows_its_result_and_a_flat_list_is_told_the_remedy(chain):
    test = chain.test_whiteness()
    assert "uncorrelated up to lag" in repr(test) and f"p-value {test.pvalue:.3g}" in repr(test)
    with pytest.raises(ValueError, match=r"np\.diag"):
        se.EmbeddedVAR(monthly(), 1, obs_cov=[0.1, 0.2])


def test_bands_figures_and_xarray(chain):
    measure = chain.gpdc([12, 8, 10, 40], fs=100)
    assert_close(measure.band_average(8, 12).to_numpy(), np.average(measure.value[:3], 0, [1, 1, 2]), 1e-12)
    drawn = measure.plot_matrix(8, 12).axes[0].images[0].get_array()
    assert drawn[1, 0] == measure.band_average(8, 12).loc[1, 0] and drawn.mask.diagonal().all()
    assert measure.to_xarray().sel(frequency=40, target=2, source=1) == measure.value[3, 2, 1]
    with pytest.raises(ValueError, match="No frequency lies between"):
        chain.gpdc().band_average(8, 12)


def test_a_drifting_model_has_the_measures_at_each_time():
    results = se.TimeVaryingVAR(drifting(), 1).fit()
    for name in ("gpdc", "dtf", "partial_coherence", "spectral_granger"):
        measure = getattr(results, name)([0.1, 0.2], stride=100)
        assert measure.to_xarray().dims == ("time", "frequency", "target", "source")
        assert_close(
            measure.band_average().to_numpy(), measure.value.mean(axis=1).reshape(-1, len(measure.names)), 1e-12
        )
        assert "mean over time" in measure.plot_matrix().axes[0].get_title()


@pytest.mark.parametrize("name", ["spectrum", "coherence", "gpdc", "partial_coherence", "spectral_granger"])
def test_a_stack_of_vars_with_covariances_of_their_own_is_each_alone(name):
    """Granger's stack is solved by doubling, and a single VAR by SciPy."""
    rng, cycles = np.random.default_rng(0), np.array([0.03, 0.2])
    coefs, roots = 0.35 * rng.standard_normal((6, 3, 3, 3)), rng.standard_normal((6, 3, 5))
    covs, rest = roots @ roots.mT, (np.eye(3), ["a", "b", "c"])
    stack = frequency_measure(name, Process(coefs, covs, *rest, pd.RangeIndex(6)), cycles, FrequencyRange(1)).value
    alone = [
        frequency_measure(name, Process(*one, *rest), cycles, FrequencyRange(1)).value
        for one in zip(coefs, covs, strict=True)
    ]
    assert_allclose(stack, alone, rtol=1e-8, atol=1e-10)
