import numpy as np

LANES: int
TERM: np.dtype

def has_avx512() -> bool: ...
def find_roles(terms: np.ndarray, n_params: int, n_values: int) -> np.ndarray: ...

class Kernel:
    nbytes: int
    def __init__(
        self,
        terms: np.ndarray,
        n_params: int,
        offset: int,
        roles: np.ndarray,
        kinds: np.ndarray,
        y: np.ndarray,
        u: np.ndarray,
        starts: np.ndarray,
        burn: int,
        most_growth: float,
    ) -> None: ...
    def evaluate(
        self, params: np.ndarray, sets: np.ndarray | None, has_gradient: bool, check: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
