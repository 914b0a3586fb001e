"""Choosing among models of one data set."""

from typing import Any

import pandas as pd

from statespace_em.models.embedded_var import EmbeddedVAR


def select_order(endog: Any, maxlags: int = 6, *, n_jobs: int | None = None, **options: Any) -> pd.DataFrame:
    """Compare `EmbeddedVAR` at orders 1 to `maxlags` by AIC, BIC and HQIC on a common sample.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        The data.
    maxlags : int
        The highest order.
    n_jobs : int, optional
        Workers, through joblib. The result does not depend on it.
    **options
        Passed to `EmbeddedVAR`, such as ``exog`` or ``trend``.

    Returns
    -------
    DataFrame
        As from `EmbeddedVAR.select_order`.
    """
    return EmbeddedVAR(endog, **options).select_order(maxlags, n_jobs=n_jobs)
