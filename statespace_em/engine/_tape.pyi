from enum import IntEnum

import numpy as np

class Operation(IntEnum):
    INPUT = 0
    CONSTANT = 1

Step = tuple[int, int, int, float]

class Symbol:
    number: int
    def __init__(self, steps: list[Step], number: int) -> None: ...

def needed(steps: list[Step], outputs: list[int], n_inputs: int) -> np.ndarray: ...

class Program:
    def __init__(self, code: np.ndarray, constants: np.ndarray, outputs: np.ndarray) -> None: ...
    def evaluate(self, points: np.ndarray) -> np.ndarray: ...
    def pullback(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray: ...
