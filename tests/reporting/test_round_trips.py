"""Every model's results come back whole from a file and from a pickle."""

import pickle

import pytest
from cases import every_model
from pandas.testing import assert_frame_equal, assert_series_equal

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")


def options_of(model):
    return model._options if isinstance(model, se.PenalizedLDS) else model._spec.options


@every_model
def test_saving_and_pickling(case, tmp_path):
    results, path = case.fitted, tmp_path / "fit.zip"
    results.save(path)
    calls = [case.own, lambda r: r.resid, lambda r: r.em_history, lambda r: r.forecast(3, **case.future(3))]
    for copy in (se.load(path), results.load(path), pickle.loads(pickle.dumps(results))):
        assert (copy.llf, copy.mle_retvals, copy.notes) == (results.llf, results.mle_retvals, results.notes)
        assert copy.model.loglike(copy.params) == results.model.loglike(results.params)
        assert options_of(copy.model) == options_of(results.model)
        assert_series_equal(copy.params, results.params)
        for call in calls + [lambda r: r.conf_int(), lambda r: r.bse.to_frame()] * case.is_statsmodels:
            assert_frame_equal(call(copy), call(results), check_exact=True)
