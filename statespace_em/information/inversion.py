"""The covariance of the estimates from any information that is held as a matrix."""

import numpy as np

from statespace_em.information.covariance import Covariance
from statespace_em.optimize.curvature import FLAT, Curvatures, Neighbourhood


def invert_information(
    near: Neighbourhood,
    information: np.ndarray,
    curvatures: Curvatures | None = None,
    variance: np.ndarray | None = None,
) -> Covariance:
    """Invert an information matrix given per row in the local coordinates of `near`, or else its `curvatures`.

    With `variance`, the variance of the score in the same form, the result is the sandwich. A variance on
    its boundary has no Wald standard error; it gets the distance over which the log-likelihood falls by 1/2.
    """
    nobs, boundary, curvatures = near.objective.nobs, near.boundary, curvatures or near.curvatures(information)
    curved = curvatures.values > FLAT
    root = curvatures.vectors[:, curved] / np.sqrt(nobs * curvatures.values[curved])
    middle = np.eye(root.shape[1])
    if variance is not None:
        middle = nobs * root.T @ (variance + near.transform_curvature if len(boundary) else variance) @ root
    steps = near.directions @ root
    cov = steps @ middle @ steps.T
    cov[boundary, boundary] += np.sum((near.root[boundary] @ root) ** 2, axis=1) ** 2
    flat, rising = near.involved(curvatures.flat), near.involved(curvatures.upward)
    unknown = np.union1d(flat, rising)
    cov[unknown, :] = cov[:, unknown] = np.nan
    return Covariance(len(cov), (cov + cov.T) / 2, boundary=boundary, flat=flat, rising=rising)
