from enum import IntEnum

import numpy as np

class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    EXHAUSTED = 3
    INFEASIBLE = 4
    DROPPED = 5

class Runs:
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    trial: np.ndarray
    inverse: np.ndarray
    iterations: np.ndarray
    evaluations: np.ndarray
    status: np.ndarray
    def __init__(self, count: int, size: int, first_rise: float, tolerance: float, maxiter: int) -> None: ...
    def advance(self, runs: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> int: ...
