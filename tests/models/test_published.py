"""Published results, each from the default starts. MARSS stops early, so a fit may exceed its value a little."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import EstimationWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")


def z_scored(frame):
    return (frame - frame.mean()) / frame.std()


def assert_reaches(results, published, digits):
    assert results.mle_retvals["converged"]
    assert published - 0.5 * 10.0**-digits <= results.llf < published + 0.02


@pytest.fixture
def seals(outside_data):
    return outside_data("harborSealWA.csv", index_col="Year")


def plankton(outside_data, first, last):
    frame = outside_data("lakeWAplanktonTrans.csv")
    return frame[frame["Year"].between(first, last)]


def test_seals_as_five_populations(seals):
    model = se.LinearStateSpace(
        seals, 5, transition="identity", state_intercept="full", state_cov="diagonal", obs_cov="scalar"
    )
    results = model.fit()
    # The highest point has no process noise in Puget Sound. The published maximum is the interior one.
    assert_reaches(results, 19.794, 3)
    assert model.ssm.loglike() == pytest.approx(results.llf) and results.params["state_var.PSnd"] < 1e-10
    assert "results.maxima" in str(results.summary())
    interior = model.fit(results.maxima.query("not boundary")["params"].iloc[0])
    assert_reaches(interior, 19.13936, 5)
    assert interior.params["obs_var"] == pytest.approx(0.00849, abs=1e-5)


def test_aicc_by_cells_chooses_four_seal_regions(outside_data):
    counts = outside_data("harborSeal.csv").iloc[:, [1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12]]
    for regions, published in (("nniippssnsi", -96.01), ("NNNNNNSSNSN", -81.24)):
        names = list(dict.fromkeys(regions))
        results = se.LinearStateSpace(
            counts,
            len(names),
            transition="identity",
            design=[[int(region == name) for name in names] for region in regions],
            state_intercept="full",
            obs_intercept=[0 if regions.index(region) == j else f"a{j}" for j, region in enumerate(regions)],
            state_cov="scalar",
            obs_cov="scalar",
        ).fit()
        assert results.aicc_cells == pytest.approx(published, abs=0.01)


def test_three_plankton_trends_have_the_best_aic(outside_data):
    frame = z_scored(
        plankton(outside_data, 1980, 1989)[["Cryptomonas", "Diatoms", "Greens", "Unicells", "Other.algae"]]
    )
    options = {"transition": "identity", "design": "lower", "state_cov": "identity", "initial_state": (0, 5)}
    two, three = (se.LinearStateSpace(frame, k, obs_cov="full", **options).fit() for k in (2, 3))
    assert three.llf == pytest.approx(-762.5, abs=0.05) and three.aic < two.aic


def test_seals_as_one_population(seals):
    results = se.LinearStateSpace(
        seals,
        1,
        transition="identity",
        design=np.ones((5, 1)),
        state_intercept="full",
        obs_intercept=[0, "a2", "a3", "a4", "a5"],
        obs_cov="scalar",
    ).fit()
    assert_reaches(results, 3.593276, 6)


def test_seals_with_no_process_variance(seals):
    model = se.LinearStateSpace(
        seals.iloc[:10, :4], 4, transition="identity", state_intercept="equal", state_cov="scalar", obs_cov="scalar"
    )
    with pytest.warns(EstimationWarning, match="boundary.*state_var"):
        results = model.fit()
    assert_reaches(results, 11.19, 2)
    assert results.params["state_var"] < 1e-10 and "boundary" in str(results.summary())


@pytest.mark.parametrize(("factors", "published"), [(1, -798.3755), (2, -786.6022)])
def test_plankton_factors(outside_data, factors, published):
    frame = z_scored(
        plankton(outside_data, 1980, 1989)[["Cryptomonas", "Diatoms", "Greens", "Unicells", "Other.algae"]]
    )
    start = (np.zeros(factors), 5 * np.eye(factors))
    model = se.LinearStateSpace(
        frame, factors, transition="identity", design="lower", state_cov="identity", initial_state=start
    )
    assert_reaches(model.fit(), published, 4)


def test_plankton_with_inputs(outside_data):
    frame = z_scored(plankton(outside_data, 1965, 1974)[["Greens", "Bluegreens", "Temp", "TP"]])
    results = se.LinearStateSpace(
        frame[["Greens", "Bluegreens"]],
        2,
        exog=frame[["Temp", "TP"]],
        transition="diagonal",
        state_cov="equal",
        obs_cov="zero",
        state_exog="full",
        obs_exog="zero",
    ).fit()
    assert_reaches(results, -236.6106, 4)
    np.testing.assert_allclose(np.diag(results.matrices.transition), [0.1981, 0.7672], atol=1e-3)


@pytest.mark.slow
def test_inflation_on_interest(outside_data):
    frame = outside_data("qinfl_qintr.csv")[:50]
    results = se.LinearStateSpace(
        frame["qinfl"],
        1,
        transition=[["phi"]],
        design=frame["qintr"].to_numpy()[:, None, None],
        state_intercept=["c"],
        obs_intercept=["a"],
        state_cov=[["q"]],
        obs_cov=[["r"]],
        initial_state=([1.0], [[0.01]]),
    ).fit()
    # The published maximum is the interior one. At a higher point the coefficient has no noise.
    assert results.params["q"] < 1e-10
    results = results.model.fit(results.maxima.query("not boundary")["params"].iloc[0])
    p = results.params
    found = [p["phi"], p["a"], p["c"] / (1 - p["phi"]), p["q"] ** 0.5, p["r"] ** 0.5]
    np.testing.assert_allclose(found, [0.866, -0.686, 0.788, 0.115, 1.135], atol=2e-3)
    np.testing.assert_allclose(results.bse[["phi", "a"]], [0.223, 0.486], atol=3e-3)
    # The published figure is "about 0.4", nearly twice the Hessian's.
    assert 0.3 < results.bootstrap(200).bse["phi"] < 0.55


def test_blood_counts_at_known_parameters(outside_data):
    noise = np.diag([0.01, 0.01, 1])
    model = se.LinearStateSpace(
        outside_data("blood.csv", index_col="day"),
        3,
        transition="identity",
        state_cov=noise,
        obs_cov=noise,
        initial_state=(np.zeros(3), np.diag([0.1, 0.1, 1])),
    )
    assert model.loglike([]) == pytest.approx(-387.542623, abs=1e-6)
    assert "Log Likelihood" in str(model.fit().summary())


def test_nile():
    flow = sm.datasets.nile.load_pandas().data.set_index("year")["volume"]
    results = se.LinearStateSpace(flow, 1, transition="identity", initial_state="diffuse").fit()
    assert results.params["obs_var.volume"] == pytest.approx(15099, abs=1)
    assert results.params["state_var.volume"] == pytest.approx(1469.1, abs=0.2)
    assert results.forecast(2).index.tolist() == [1971, 1972]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:12 empty panels")
def test_mood_ratings_as_panels(outside_data):
    frame = outside_data("esm_bringmann2013.csv").drop(columns=["day", "beep"])
    frame["prompt"] = frame.groupby(["subject", "period"]).cumcount()
    frame = frame.set_index(["subject", "period", "prompt"])
    results = se.EmbeddedVAR(frame, order=1).fit()
    assert results.mle_retvals["converged"] and (results.bse > 0).all()
    assert len(results.skipped_panels) == 12 and results.nobs == len(frame) - 12 * 60
    assert results.signal.index.equals(frame.index)


def test_eeg_trials_as_panels(outside_data):
    frame = outside_data("eeg_uci.csv", index_col=["trial", "time"])[["FZ", "CZ", "PZ", "OZ"]]
    results = se.EmbeddedVAR(frame, order=2).fit()
    assert results.mle_retvals["converged"] and (results.bse > 0).all() and results.nobs == 5 * 256
