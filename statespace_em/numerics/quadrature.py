"""Frequencies and weights that integrate a spectrum with sharp peaks.

An even grid misses a resonance that is narrower than its step, or counts it many times over. The nodes here divide
the phase of an all-pass filter with the model's sharp poles evenly instead. That rule is exact for rational functions
with those poles and, like the even grid, for short trigonometric polynomials.
"""

import numpy as np

# Observation noise puts a zero behind each pole, further from the circle. Poles at multiples of its distance cover it.
_WIDENING = 8.0


def nodes(poles: np.ndarray, count: int, finest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return angles in (0, pi) and weights that sum to 1.

    Parameters
    ----------
    poles : ndarray
        The poles of the spectrum, in conjugate pairs.
    count : int
        Number of nodes if no pole is sharp.
    finest : float
        The least distance from the unit circle that a pole is given.
    """
    widths, angles = np.maximum(np.abs(1 - np.abs(poles)), finest), np.angle(poles)
    multiples = widths[:, None] * _WIDENING ** np.arange(12)
    sharp = multiples < 2.5 / count
    widths, angles = multiples[sharp], np.broadcast_to(angles[:, None], multiples.shape)[sharp]
    radii, even = 1 - widths, 2 * count + len(widths) % 2

    def phase(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = 1 - radii * np.exp(1j * (angles - at[:, None]))
        slope = even + ((1 - radii**2) / np.abs(factor) ** 2).sum(axis=1)
        return (even + len(radii)) * at + 2 * np.angle(factor).sum(axis=1), slope

    around = np.abs(angles)[:, None] + widths[:, None] * [-4, -2, -1, -0.4, 0, 0.4, 1, 2, 4]
    grid = np.unique(np.r_[np.linspace(0, np.pi, 2 * count), np.clip(around, 0, np.pi).ravel()])
    targets = np.pi * np.arange(1, even + len(radii), 2)
    at = np.interp(targets, phase(grid)[0], grid)
    for _ in range(3 if len(radii) else 0):
        value, slope = phase(at)
        at = at - (value - targets) / slope
    return at, 2 / phase(at)[1]
