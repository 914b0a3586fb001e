from collections.abc import Mapping

import numpy as np

class Arena:
    def wipe(self) -> None: ...

class Sums:
    arena: Arena
    loglike: float
    n_rows: int
    n_steady: int
    def __init__(self, m: int, n: int, k: int) -> None: ...
    def first_information(self) -> np.ndarray: ...
    def absorb(self, other: Sums) -> None: ...

class System:
    arena: Arena
    steady: float
    most_growth: float
    rebased: bool
    def __init__(
        self, m: int, n: int, k: int, kinds: np.ndarray, diffuse: np.ndarray, active_rows: int, free_design: bool
    ) -> None: ...
    def load(self, flat: np.ndarray, check: bool) -> int: ...
    def finish(self, sums: Sums, level: int, gradient: np.ndarray, moments: np.ndarray) -> None: ...

class Data:
    def __init__(
        self,
        y: np.ndarray,
        u: np.ndarray,
        starts: np.ndarray,
        members: np.ndarray,
        bounds: np.ndarray,
        chunks: np.ndarray,
        varying: Mapping[str, np.ndarray],
        is_shared: bool,
    ) -> None: ...

class Record:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None: ...

class Stream:
    arena: Arena
    def __init__(self, system: System, data: Data, allow_steady: bool) -> None: ...
    def cancel(self) -> None: ...
    def run(self, sums: Sums, first: int, last: int, level: int, record: Record = ...) -> int: ...

class Constant:
    arena: Arena
    lags: int
    is_lagged: bool
    def __init__(
        self,
        system: System,
        data: Data,
        centre: np.ndarray,
        pieces: np.ndarray,
        bounds: np.ndarray,
        horizon: int,
        most_lags: int,
    ) -> None: ...
    def set_products(self, products: np.ndarray) -> None: ...
    def prepare(self) -> int: ...
    def run(self, sums: Sums, level: int) -> int: ...

def has_avx2() -> bool: ...
