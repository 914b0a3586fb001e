"""`extend` while some states are still diffuse, against the smoother of the whole series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore:The data do not tell the diffuse states apart")
ROWS = 40
TIME = np.arange(ROWS)
Y = np.random.default_rng(0).standard_normal((2, ROWS)).cumsum(axis=1).sum(axis=0) + 20 * (TIME >= 25)
SEASON = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
LATE = np.stack([TIME >= 0, TIME >= 25], axis=1)[:, None] * 1.0
# The options of each model, and the rows after which some direction is still unknown.
MODELS = {
    "trend": ({"transition": [[1, 1], [0, 1]], "design": [[1, 0]]}, 1),
    "season": ({"transition": SEASON, "design": [[1, 1, 0, 0]]}, 2),
    "late dummy": ({"transition": np.eye(2), "design": LATE}, 20),
    "collinear at first": ({"transition": np.eye(2), "design": 1 + 2 * LATE}, 20),
    "always collinear": ({"transition": np.eye(2), "design": [[1, 3]]}, 20),
    "beside a cycle": (
        {"transition": np.diag([0.5, 1]), "design": LATE, "initial_state": ["stationary", "diffuse"]},
        20,
    ),
}


def rows_of(options, rows):
    return {name: value[rows] for name, value in options.items() if np.ndim(value) == 3}


def smoothed(options, stop):
    size = len(options["transition"])
    usual = {"state_cov": np.diag([0.7, 0.1, 0, 0][:size]), "initial_state": "diffuse"}
    return se.LinearStateSpace(Y[:stop], size, **usual | options | rows_of(options, slice(stop))).smooth(
        [0.8], cov_type="none"
    )


def extended(results, options, rows):
    return results.extend(Y[rows], **rows_of(options, rows))


@pytest.mark.parametrize(("options", "split"), MODELS.values(), ids=MODELS)
def test_extend_equals_the_whole_series(options, split, tmp_path):
    whole, old = smoothed(options, ROWS), smoothed(options, split)
    new = extended(old, options, slice(split, None))
    new.save(tmp_path / "new.zip")
    between = extended(old, options, slice(split, split + 1))
    for results, first in [
        (new, split),
        (se.load(tmp_path / "new.zip"), split),
        (extended(between, options, slice(split + 1, None)), split + 1),
    ]:
        assert_allclose(results.signal, whole.signal[first:], atol=1e-9)
        assert_allclose(results.resid[30 - first :], whole.resid[30:], atol=1e-8)
        if options is not MODELS["always collinear"][0]:
            assert_allclose(results.smoothed_state, whole.smoothed_state[:, first:], atol=1e-9)
            assert_allclose(results.smoothed_state_cov, whole.smoothed_state_cov[..., first:], atol=1e-9)
            assert results.smoother_results.llf == pytest.approx(results.llf, abs=1e-7)
    assert old.llf + new.llf == pytest.approx(whole.llf, abs=1e-8)
