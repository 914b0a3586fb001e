"""One or more examples of every model, for the checks that all of them must pass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from examples import drifting, first_order, mixture, monthly, wide, with_gaps

import statespace_em as se

HELD_OUT = 20


@dataclass(frozen=True)
class Case:
    """A model, its data, and its own outputs on the rows of the data."""

    name: str
    build: Callable
    source: Callable
    own: Callable = lambda results: results.states.smoothed
    has_exog: bool = False
    slope: float = 0.02

    @property
    def is_statsmodels(self):
        return self.build.func is not se.PenalizedLDS

    @property
    def is_exact(self):
        return self.is_statsmodels and self.build.func is not se.TimeVaryingVAR

    def rows(self, first=None, stop=None):
        """The arguments ``endog`` and, if the model has one, ``exog``."""
        return {name: table.iloc[first:stop] for name, table in _data(self).items()}

    def future(self, steps):
        """What a forecast from `fitted` needs."""
        return {name: table[:steps] for name, table in self.rows(-HELD_OUT).items() if name != "endog"}

    @property
    def fitted(self):
        """The fit to all rows but the held-out ones."""
        return _fit(self)


@cache
def _data(case):
    frame = with_gaps(case.source(), 0.03)
    frame += case.slope * np.arange(len(frame))[:, None]
    if not case.has_exog:
        return {"endog": frame}
    exog = pd.DataFrame(np.random.default_rng(1).standard_normal((len(frame), 2)), frame.index, ["u", "v"])
    return {"endog": frame + exog.to_numpy() @ np.array([[1, 2, 0], [0, -1, 1]])[:, : frame.shape[1]], "exog": exog}


@cache
def _fit(case):
    return case.build(**case.rows(None, -HELD_OUT)).fit()


def _varying(filter_type):
    build = partial(se.TimeVaryingVAR, order=2, trend="ct", filter_type=filter_type, coef_cov="link")
    return Case(f"TimeVaryingVAR-{filter_type}", build, drifting, lambda results: results.coefs_frame())


def _mixture(name, generalized):
    build = partial(se.ICLSS, trend="ct", generalized=generalized)
    return Case(f"ICLSS-{name}", build, mixture, lambda results: results.sources, has_exog=True)


def _wide(trend):
    build = partial(se.PenalizedLDS, k_states=2, transition_penalty=4.0, design_penalty=0.01, trend=trend)
    return Case(f"PenalizedLDS-{trend}", build, wide, lambda results: results.states)


_DRIVEN = partial(
    se.LinearStateSpace, k_states=2, state_exog="diagonal", obs_exog="full", obs_intercept="full", state_cov="diagonal"
)
_VOLATILE = partial(se.TimeVaryingVAR, order=2, trend="ct", coef_cov="link", volatility="smooth", prior="weak")
CASES = [
    Case("EmbeddedVAR", partial(se.EmbeddedVAR, order=2, trend="ct"), partial(monthly, 300), has_exog=True),
    Case("LinearStateSpace", _DRIVEN, first_order, has_exog=True, slope=0),
    _mixture("pure", False),
    _mixture("generalized", True),
    *map(_varying, ("joint", "dual", "separated")),
    Case("TimeVaryingVAR-volatile", _VOLATILE, drifting, lambda results: results.coefs_frame(), has_exog=True),
    *map(_wide, ("c", "ct")),
]


def cases(chosen=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(chosen, CASES)), ids=lambda case: case.name)


every_model = cases()
statsmodels_models = cases(lambda case: case.is_statsmodels)
exact_models = cases(lambda case: case.is_exact)


def reversed_columns(rows):
    return {name: table.iloc[:, ::-1] for name, table in rows.items()}
