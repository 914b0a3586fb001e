"""What simulations and impulse responses need beyond the sample. statsmodels computes them within a longer one."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from statespace_em.base.prediction import Future
from statespace_em.base.specification import Specification

SIMULATE_ARGUMENTS = ("measurement_shocks", "state_shocks", "initial_state", "anchor", "repetitions", "exog")
# The matrices that carry a shock on to later rows.
_PROPAGATING = {"transition", "transition_scale", "design"}


def future_of_responses(
    spec: Specification, varying: Iterable[str], first: int, stop: int, given: dict[str, Any], is_orthogonalized: bool
) -> Future | None:
    """Return the new rows for responses from the row `first` to `stop`, or None if they need none.

    The matrices named in `varying` vary with time, and the user has `given` new values of some.
    """
    nobs, k_exog, paths = len(spec.dataset.y), len(spec.observations.exog_columns), spec.paths
    count, is_shock_new = stop - nobs, is_orthogonalized and first + 1 >= nobs and "state_cov" in paths
    if count <= 0 or not (is_shock_new or first >= nobs or _PROPAGATING.intersection(varying)):
        return None
    # Inputs and later noise do not move a response, so any values serve for their new rows.
    options = {name: values[[-1] * count] for name, values in paths.items() if name not in _PROPAGATING}
    options |= {name: values[:count] for name, values in given.items() if name in _PROPAGATING}
    if is_shock_new:
        del options["state_cov"]
        if "state_cov" in given:
            options["state_cov"] = given["state_cov"][np.minimum(np.arange(count), len(given["state_cov"]) - 1)]
    return Future(np.zeros((count, k_exog)) if k_exog else None, options)
