"""Advice about a root that cannot be told from the unit circle. It depends on the root's angle."""

import numpy as np


def circle_advice(root: complex, nobs: int) -> str:
    """Return what such a root says about `nobs` rows, and what to do."""
    angle = abs(np.angle(root))
    if angle * nobs < 4 * np.pi:  # fewer than two turns in the whole sample
        return 'the data may trend or explode. Difference them, use trend="ct", or choose initial_state="estimated".'
    return (
        f"the data repeat every {2 * np.pi / angle:.3g} rows, as a fixed season or a pure tone does. Differencing "
        "adjacent rows does not remove that: put seasonal dummies, or a sine and a cosine of that period, in exog."
    )
