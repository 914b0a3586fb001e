"""Every model's diagnostic figure and tests, on data with gaps."""

import numpy as np
import pytest
from cases import statsmodels_models

pytestmark = pytest.mark.filterwarnings("error")


@statsmodels_models
def test_diagnostics_with_gaps(case):
    figure = case.fitted.plot_diagnostics("b")
    assert len(figure.axes) == 4 and "b" in figure.axes[0].get_title()
    assert all(axes.get_xlabel() for axes in figure.axes)
    assert np.isfinite(case.fitted.test_serial_correlation("ljungbox")).all() and np.isfinite(case.fitted.mse)
