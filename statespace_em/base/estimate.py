"""What a model hands to its results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from statespace_em.information.covariance import Covariance
from statespace_em.reporting.record import FitRecord


class FirstState(NamedTuple):
    """All the parameters with x[0] estimated afresh; its positions among them; and its covariance given the others."""

    params: np.ndarray
    positions: np.ndarray
    cov: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """Parameters and how they came about. `source` gives the covariance of the results that they came from, if any."""

    params: np.ndarray
    fixed: dict[int, float]
    cov_type: str
    record: FitRecord = field(default_factory=FitRecord)
    covariance: Covariance | None = None
    source: Callable[[], Covariance] | None = None
    first_state: FirstState | None = None
