"""Example processes from the papers, for trying the models and checking them."""

from statespace_em.simulate.mixtures import arma_mixture, galka_arma, galka_chaotic
from statespace_em.simulate.multilevel import multilevel_var
from statespace_em.simulate.var import noisy_var
from statespace_em.simulate.varying import changing_network, damped_coefficient, switching_coupling, time_varying_var
from statespace_em.simulate.wide import sparse_lds

__all__ = [
    "arma_mixture",
    "changing_network",
    "damped_coefficient",
    "galka_arma",
    "galka_chaotic",
    "multilevel_var",
    "noisy_var",
    "sparse_lds",
    "switching_coupling",
    "time_varying_var",
]
