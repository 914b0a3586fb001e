import os
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

matplotlib.use("Agg")


def pytest_configure(config):
    # The workers fill the cores already; with BLAS threads of their own, some tests take several times as long.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def outside_folder():
    """The folder STATESPACE_EM_DATA, whose licences keep it out of the repository."""
    folder = os.environ.get("STATESPACE_EM_DATA")
    if not folder:
        pytest.skip("STATESPACE_EM_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def outside_data(outside_folder):
    return lambda name, **options: pd.read_csv(outside_folder / name, **options)


@pytest.fixture(scope="session", params=["eeglab_tutorial", "bci2000_64ch"])
def eeg(request, outside_folder):
    """A real recording at 128 Hz, in microvolts."""
    with np.load(outside_folder / f"{request.param}.npz") as file:
        return file["data"] * file["uv_per_unit"]


@pytest.fixture(autouse=True)
def deprecations_of_others():
    """Keep strict tests from failing where Matplotlib 3.9 meets a new pyparsing, or statsmodels 0.15 NumPy 2.6."""
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"matplotlib\.|pyparsing")
    warnings.filterwarnings("ignore", "Passing several requirements", DeprecationWarning, module=r"statsmodels\.")


@pytest.fixture(autouse=True)
def close_figures(deprecations_of_others):
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def no_doubts():
    """Fail on any statsmodels warning that the test does not expect."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        yield


@pytest.fixture
def any_doubts():
    """Ignore statsmodels' warnings, in a module that turns warnings into errors."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        yield
