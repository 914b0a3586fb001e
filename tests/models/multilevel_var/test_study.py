"""MultilevelVAR as a user meets it: the long table, the results by subject, tests, figures, saving and mistakes."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from multilevel import subject_moments
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning, SpecificationWarning, ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
COEFS = np.array([[[0.6, 0], [0.3, 0.4]]])
STUDY = se.simulate.multilevel_var(COEFS, 40, 12, coef_sd=0.12, obs_var=0.3, n_days=4, missing=0.1, rng=0)
TABLE, FEW = STUDY.observed, STUDY.observed.loc[:8]


@pytest.fixture(scope="module")
def fitted():
    with warnings.catch_warnings(action="error", category=ModelWarning):
        return se.MultilevelVAR(TABLE).fit()


def test_the_population_and_the_subjects_are_recovered(fitted):
    assert fitted.mle_retvals["converged"] and fitted.llf_error < 0.5
    errors = fitted.bse.filter(regex="^L1").to_numpy().reshape(1, 2, 2)
    assert (np.abs(fitted.coefs - COEFS) < 3 * errors).all()
    assert np.std(fitted.subject_coefs - STUDY.coefs) < 0.12
    table = fitted.subject_params()
    truth = np.c_[STUDY.means, STUDY.coefs.reshape(40, 4)].ravel()
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.8
    assert_allclose(table["estimate"].to_numpy().reshape(40, 6)[:, 2:], fitted.subject_coefs.reshape(40, 4))
    assert list(fitted.cov_re) == ["const.y1", "const.y2", "L1.y1.y1", "L1.y2.y1", "L1.y1.y2", "L1.y2.y2"]


def test_links_are_tested_in_the_population(fitted):
    table = fitted.granger()
    assert table.loc[("y2", "y1"), "statistic"] == pytest.approx(fitted.zvalues["L1.y1.y2"] ** 2)
    assert fitted.test_causality("y2").pvalue < 1e-6 and fitted.test_causality("y1").pvalue > 0.01


def test_the_summary_has_the_spread_and_the_error_of_integration(fitted):
    text = " ".join(str(fitted.summary()).split())
    assert (
        "No. Subjects: 40" in text
        and "standard deviations between subjects" in text
        and "points of integration" in text
    )


def test_skipped_prompts_and_empty_subjects_from_a_file(fitted):
    empty = pd.DataFrame(np.nan, TABLE.loc[[1]].rename({1: 99}, level=0).index, TABLE.columns)
    holed = TABLE.mask(pd.Series(np.arange(len(TABLE)) % 7 == 3, TABLE.index), axis=0)
    text = pd.concat([holed.dropna(how="all"), empty]).sort_index(level=["day", "subject"]).to_csv()
    results = se.MultilevelVAR(table := pd.read_csv(io.StringIO(text), index_col=[0, 1, 2])).smooth(fitted.params)
    whole = se.MultilevelVAR(holed).smooth(fitted.params)
    assert results.llf == pytest.approx(whole.llf, abs=1e-3) and results.skipped_panels == [99]
    rows = table.index.drop(99)
    assert_allclose(results.signal.loc[rows], whole.signal.loc[rows], atol=1e-4)
    assert any("1 subjects without data" in note.text for note in results._known_notes())


def test_regressors_may_be_missing_where_the_prompt_is():
    table = FEW.dropna(how="any")
    exog = pd.DataFrame({"u": np.sin(np.arange(len(table)))}, table.index)
    short, long = (
        se.MultilevelVAR(a, exog=b, random="mean")
        for a, b in ((table, exog), (table.reindex(FEW.index), exog.reindex(FEW.index)))
    )
    assert short.loglike(long.start_params) == pytest.approx(long.loglike(long.start_params))


def test_neither_units_nor_the_order_of_subjects_matter(fitted):
    other = se.MultilevelVAR((TABLE * [1e4, 1e-3] + [1e6, 0]).loc[list(range(40, 0, -1))]).fit()
    names = fitted.params.filter(regex="^L1").index
    assert_allclose(other.zvalues[names], fitted.zvalues[names], rtol=0.03, atol=0.05)


def test_forecasts_are_the_dense_gaussians(fitted):
    found, params, own = fitted.get_forecast(3), fitted.params.to_numpy(), TABLE.loc[[5]]
    ahead = pd.DataFrame(np.nan, pd.MultiIndex.from_product([[5], [4], [13, 14, 15]]), own.columns)
    covs = fitted.sigma_u, np.diag(params[9:11]), fitted.cov_re.to_numpy()[:2, :2]
    signal = subject_moments(pd.concat([own, ahead]) - params[:2], fitted.subject_coefs[4], *covs)[2] + params[:2]
    assert_allclose(found.predicted_mean.loc[ahead.index], signal[-3:], atol=1e-8)
    longer = fitted.apply(pd.concat([own, ahead]).rename_axis(TABLE.index.names)).get_prediction()
    assert_allclose(found.conf_int().loc[ahead.index], longer.conf_int().loc[ahead.index], atol=1e-4)
    assert fitted.append((ahead.fillna(0)).rename_axis(TABLE.index.names)).nobs == fitted.nobs + 3
    assert found.predicted_mean.shape == (120, 2) and fitted.predict().equals(fitted.fittedvalues)


def test_a_new_subject_gets_its_own_estimates(fitted):
    new = fitted.apply(TABLE.loc[[7]].rename({7: "new"}, level=0))
    assert_allclose(new.subject_params().loc["new"], fitted.subject_params().loc[7], atol=1e-4)
    assert_allclose(fitted.panel(7).signal, fitted.signal.loc[[7]], atol=1e-4)
    assert fitted.apply(TABLE.loc[7, 1]).forecast(2).shape == (2, 2)


@pytest.mark.slow
def test_a_treatment_shifts_means_and_coefficients():
    groups = [
        se.simulate.multilevel_var([[[own]]], 40, 60, obs_var=0.2, rng=seed).observed
        for seed, own in enumerate([0.6, 0.2])
    ]
    table = pd.concat([groups[0], groups[1].rename(lambda subject: subject + 40, level=0) + 2])
    between = pd.Series(np.arange(90) >= 40, range(1, 91), name="treated")
    results = se.MultilevelVAR(table, between=between).fit()
    names = ["between.treated.const.y1", "between.treated.L1.y1.y1"]
    assert (np.abs(results.params[names] - [2, -0.4]) < 3 * results.bse[names]).all() and results.pvalues[
        names
    ].max() < 1e-4
    assert results.coefs.item() == pytest.approx(results.params["L1.y1.y1"] + results.params[names[1]] / 2)
    assert results.subject_coefs[:40].mean() - results.subject_coefs[40:].mean() == pytest.approx(0.4, abs=0.1)
    new = results.apply(table.loc[[80]].rename({80: 85}, level=0))
    assert new.coefs == results.coefs and new.subject_coefs == pytest.approx(results.subject_coefs[-1:], abs=1e-4)
    assert new.forecast(50).iloc[-1, 0] == pytest.approx(new.subject_params().iloc[0, 0], abs=0.01)
    with pytest.raises(ValueError, match="between has no row for the subjects 99"):
        results.apply(table.loc[[80]].rename({80: 99}, level=0))


@pytest.mark.slow
def test_random_variances_are_recovered():
    table = se.simulate.multilevel_var([[[0.5]]], 60, 60, coef_sd=0, mean_sd=0, obs_var=0, rng=0).observed
    logs = 0.6 * np.random.default_rng(1).standard_normal(60)
    results = se.MultilevelVAR(table * np.exp(logs / 2).repeat(60)[:, None], random="state_var", obs_cov="zero").fit()
    assert results.params["re_sd.log_state_var.y1"] == pytest.approx(logs.std(), abs=0.1)
    assert np.std(results.subject_params()["estimate"] - logs) < 0.25


@pytest.mark.slow
def test_the_weak_prior_the_bootstrap_and_threads():
    model = se.MultilevelVAR(TABLE[["y1"]], prior="weak")
    results = model.fit()
    assert results.mle_retvals["converged"] and "Wishart" in str(results.summary()) and results.df_model < 6
    assert results.params.equals(model.fit(n_jobs=2).params)
    boot = results.bootstrap(30)
    assert boot.method == "subjects" and boot.n_failed == 0
    assert_allclose(boot.bse[:2], results.bse[:2], rtol=0.5)


def test_a_spread_is_tested_on_its_boundary():
    table = se.simulate.multilevel_var([[[0.5]]], 30, 40, coef_sd=0.1, obs_var=0, rng=0).observed
    full, null = (se.MultilevelVAR(table, random=one, obs_cov="zero").fit() for one in (("mean", "coefs"), "mean"))
    statistic, pvalue, df = full.compare_lr_test(null)
    assert df == 1 and statistic > 0 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_saved_results_open_whole(fitted, tmp_path):
    between = pd.Series(np.arange(8.0), range(1, 9), name="age")
    for results in (fitted, se.MultilevelVAR(FEW, random="mean", between=between, prior="weak").fit()):
        results.save(tmp_path / "fit.zip")
        for other in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
            assert (
                other.llf == results.llf and other.notes == results.notes and np.array_equal(other.coefs, results.coefs)
            )
            assert_allclose(other.subject_params(), results.subject_params())


def test_figures(fitted):
    arrows = [text for text in fitted.plot_network(0.001).axes[0].texts if not text.get_text()]
    assert len(arrows) == 1 and len(fitted.plot_network(1).axes[0].texts) == 6
    drawn = fitted.plot_subjects("L1.y1.y2").axes[0].lines[0].get_ydata()
    assert_allclose(drawn, np.sort(fitted.subject_coefs[:, 0, 1, 0]))
    assert_allclose(fitted.plot(3, "y2", panel=5).axes[0].lines[1].get_ydata(), fitted.signal.loc[5, "y2"], atol=1e-4)


def test_pooled_subjects_warn_and_like_panels_do_not():
    alike = se.simulate.multilevel_var(COEFS, 40, 48, coef_sd=0, mean_sd=0, rng=0).observed
    with warnings.catch_warnings(action="error", category=SpecificationWarning):
        se.EmbeddedVAR(alike).fit()
    with pytest.warns(SpecificationWarning, match="use MultilevelVAR"):
        pooled = se.EmbeddedVAR(se.simulate.multilevel_var(COEFS, 100, 60, missing=0.2, rng=0).observed).fit()
    assert not any("order is probably too low" in note for note in pooled.notes)


def test_pooled_errors_clustered_by_panel():
    panels = [own.to_numpy() for _, own in TABLE.groupby(level=0)]
    model = se.EmbeddedVAR(panels, obs_cov="zero")
    with warnings.catch_warnings(action="ignore"):
        plain, clustered = model.fit(), model.fit(cov_type="cluster")
    scores, bread = np.array([model.clone(own).score(plain.params) for own in panels]), plain.cov_params().to_numpy()
    assert_allclose(clustered.cov_params(), bread @ scores.T @ scores @ bread * 40 / 39, rtol=1e-4, atol=1e-9)
    with pytest.raises(ValueError, match="needs several panels"):
        se.EmbeddedVAR(panels[0]).fit(cov_type="cluster")


def test_pooled_days_of_one_subject_belong_together():
    table = se.simulate.multilevel_var(COEFS, 40, 5, n_days=10, rng=0).observed.sort_index(level=["day", "subject"])
    model = se.EmbeddedVAR(table, obs_cov="zero")
    with pytest.warns(SpecificationWarning, match="use MultilevelVAR"):
        results = model.fit(cov_type="cluster")
    scores = np.array([model.clone(own).score(results.params) for _, own in table.groupby(level=0)])
    bread = results.cov_params_approx.to_numpy()
    assert_allclose(results.cov_params(), bread @ np.cov(scores.T) @ bread * 40, rtol=1e-3, atol=1e-8)


def test_ratings_that_never_change_or_differ_far_warn():
    flat, scaled = TABLE.copy(), TABLE * np.where(TABLE.index.get_level_values(0) % 2, 1, 10)[:, None]
    flat.loc[3, "y2"] = 1.0
    with pytest.warns(ValueWarning, match="never change.*y2 of 3"):
        se.MultilevelVAR(flat).fit(maxiter=0, cov_type="none", warn_convergence=False)
    with pytest.warns(SpecificationWarning, match="differs over 10-fold"):
        se.MultilevelVAR(scaled, random="mean").fit(maxiter=0, cov_type="none", warn_convergence=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: se.MultilevelVAR(FEW, random=("means",)), "random may hold"),
        (lambda: se.MultilevelVAR(FEW, random=True), "tuple of words"),
        (lambda: se.MultilevelVAR(FEW, random="state_var", state_cov="scalar"), '"full" or "diagonal"'),
        (lambda: se.MultilevelVAR(FEW, initial_state="diffuse"), 'must be "stationary"'),
        (lambda: se.MultilevelVAR(FEW, between=pd.Series(list("abababab"), range(1, 9))), "as text"),
        (lambda: se.MultilevelVAR(FEW, between=pd.Series(np.nan, range(1, 9))), "missing or infinite"),
        (lambda: se.MultilevelVAR(FEW, between=FEW), "one row for each subject"),
        (lambda: se.MultilevelVAR(FEW, between=np.ones(8)).fit(), "z1.*column of between"),
        (lambda: se.MultilevelVAR(FEW.dropna().iloc[::-1]), "sort_index"),
        (lambda: se.MultilevelVAR(FEW, between=np.arange(8), trend="n"), "shifts the constants"),
        (lambda: se.MultilevelVAR(FEW.loc[1, 1]).fit(), "at least 3 subjects"),
        (lambda: se.MultilevelVAR(FEW.assign(age=FEW.index.get_level_values(0) ** 2)).fit(), "pass it as between"),
        (lambda: se.MultilevelVAR(FEW).fit(cov_type="opg"), '"approx", "cluster"'),
        (lambda: se.MultilevelVAR(FEW).clone(FEW.loc[1]), "lacks the level 'subject'"),
        (lambda: se.MultilevelVAR(FEW).fit_em(), "no EM"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        make()
