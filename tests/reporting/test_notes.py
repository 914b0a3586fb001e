"""What the notes of a fit say about zero noise and about roots."""

import numpy as np
import pytest
import statsmodels.api as sm

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
MACRO = sm.datasets.macrodata.load_pandas().data


def test_zero_noise_is_said_plainly_and_has_no_test(tmp_path):
    y = MACRO[["unemp"]].diff()[1:]
    results = se.EmbeddedVAR(y, 1).fit()
    gain = results.bic - se.EmbeddedVAR(y, 1, obs_cov="zero").fit().bic
    results.save(tmp_path / "fit.zip")
    for one in (results, se.load(tmp_path / "fit.zip")):
        assert one.notes[0].startswith("No noise was found in these channels: unemp.")
        assert one.notes[1] == f'With obs_cov="zero" the BIC is better by {gain:.1f}.'
        assert one.pvalues.isna().tolist() == one.tvalues.isna().tolist() == [False, False, False, True]
        assert one.conf_int().loc["obs_var.unemp", 0] == 0
        line = next(line for line in str(one.summary()).splitlines() if line.startswith("obs_var"))
        assert len(line.split()) == 3 and "nan" not in one.summary().as_html() + one.summary().as_csv()


@pytest.mark.slow
def test_advice_about_a_root_depends_on_its_angle():
    seasonal = sm.datasets.interest_inflation.load_pandas().data[["Dp", "R"]].diff().dropna()
    notes = " ".join(se.EmbeddedVAR(seasonal, 2).fit().notes)
    assert "repeat every 4 rows" in notes and "may trend" not in notes
    notes = " ".join(se.EmbeddedVAR(np.log(MACRO["realgdp"])).fit().notes)
    assert "may trend" in notes and "repeat every" not in notes
