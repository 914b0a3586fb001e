import os
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def outside_data():
    """Read a CSV file of the folder STATESPACE_EM_DATA, whose licences keep it out of the repository."""
    folder = os.environ.get("STATESPACE_EM_DATA")
    if not folder:
        pytest.skip("STATESPACE_EM_DATA is not set")
    return lambda name, **options: pd.read_csv(Path(folder) / name, **options)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def no_doubts():
    """Fail on any statsmodels warning that the test does not expect."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        yield
