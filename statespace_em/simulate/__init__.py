"""Example processes from the papers, for trying the models and checking them."""

from statespace_em.simulate.var import noisy_var
from statespace_em.simulate.varying import changing_network, damped_coefficient, switching_coupling, time_varying_var

__all__ = [
    "changing_network",
    "damped_coefficient",
    "noisy_var",
    "switching_coupling",
    "time_varying_var",
]
