from collections.abc import Sequence

import numpy as np

class Arena:
    def wipe(self) -> None: ...

class Sweep:
    def __init__(
        self,
        y: np.ndarray,
        order: int,
        blocks: Sequence[tuple[int, int, int, int]],
        state_cov: np.ndarray,
        obs_cov: np.ndarray,
        drift: np.ndarray,
        mean: np.ndarray,
        cov: np.ndarray,
        segment: int,
        reversible: bool,
    ) -> None: ...
    def forward(
        self,
        densities: np.ndarray,
        predicted: np.ndarray | None = None,
        predicted_cov: np.ndarray | None = None,
        coefs: np.ndarray | None = None,
        lags: np.ndarray | None = None,
    ) -> int: ...
    def state(self) -> tuple[np.ndarray, list[np.ndarray]]: ...
    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]: ...
    def differentiate(self, residuals: np.ndarray) -> None: ...
    def smooth(
        self,
        signal: np.ndarray | None = None,
        coefs: np.ndarray | None = None,
        coefs_var: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
        links: np.ndarray | None = None,
    ) -> None: ...
