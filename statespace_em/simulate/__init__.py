"""Example processes from the papers, for trying the models and checking them."""

from statespace_em.simulate.var import noisy_var

__all__ = [
    "noisy_var",
]
