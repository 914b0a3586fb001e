"""Granger tests: of the hypothesis that some coefficients of a constant VAR are zero."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.base.inference import check_covariance
from statespace_em.base.model import Model
from statespace_em.data.arguments import check_level, listing, read_channels
from statespace_em.engine import TOO_NARROW, Infeasible, serial_blas
from statespace_em.information.covariance import Covariance
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.models.embedded_var.prior import Prior, read_prior
from statespace_em.models.embedded_var.restricted import likelihood_ratio, roughly_without
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.objective import Quality
from statespace_em.optimize.strategy import default_cov_type
from statespace_em.reporting.markup import HypothesisTest
from statespace_em.reporting.notes import announce
from statespace_em.runtime.parallel import run_all

WEAK = "Noise and dynamics are weakly identified"
REMEDY = 'Fit with prior="weak" (on a long recording, with prior_sd=0.5)'


def is_tight(prior: Prior | None) -> bool:
    """Return whether the prior holds the coefficients as closely as the `REMEDY` would."""
    return prior is not None and prior.coef_sd is not None and prior.coef_sd <= 0.5


def doubt_links(cause: str, advice: str, stacklevel: int) -> None:
    """Warn that a test may find false links, with `stacklevel` counted from the caller."""
    message = f"{cause}, so links that this test finds may be false. {advice}"
    warnings.warn(message, EstimationWarning, stacklevel=stacklevel + 1)


def checked_covariance(fit: FittedVAR, which: np.ndarray, stacklevel: int) -> Covariance:
    """Return the covariance for a test of the free parameters `which`, with a warning if it is in doubt."""
    found, prior = fit.covariance(), read_prior(fit.spec.options["prior"], fit.spec.options["prior_sd"])
    unknown = which[np.isnan(found.variances[which])]
    if not found.is_computed or len(unknown):
        names = listing([fit.param_names[i] for i in np.sort(unknown)])
        remedy = "See summary()" if prior else f"See summary(). {REMEDY}"
        if fit.estimate.cov_type == "none":
            remedy = 'Fit with another cov_type than "none"'
        raise ValueError(
            f"this test needs standard errors, and there are none for {names}. {remedy}, or use "
            'test_causality(..., kind="score")'
        )
    stopped = fit.estimate.record.has_failed
    if stopped or any(note.text.startswith(WEAK) for note in found.notes):
        cause = "The fit did not converge" if stopped else WEAK
        advice = "See summary()." if is_tight(prior) else f"{REMEDY}, or a lower order."
        doubt_links(cause, advice, stacklevel)
    return found


def resolved(cov: np.ndarray) -> np.ndarray:
    """Return the covariance of some coefficients, unless rounding has lost its smallest variances."""
    scale = np.sqrt(np.abs(cov.diagonal())) + 1e-150
    values = np.linalg.eigvalsh(cov / np.outer(scale, scale))
    if abs(values).min() < 2e-14 * values[-1]:
        raise ValueError(f"these coefficients cannot be tested: {TOO_NARROW}, or fit with prior_sd=0.5")
    return cov


def wald_statistic(estimates: np.ndarray, cov: Covariance, tested: np.ndarray) -> tuple[float, int]:
    """Return the Wald statistic of the `estimates` of the parameters `tested`, and its degrees of freedom."""
    return float(np.sum((estimates @ inverse_root(resolved(cov.block(tested)))) ** 2)), len(tested)


def _by_harvey(
    null: Model, objective: StructuredObjective, params: np.ndarray, free: np.ndarray, tested: np.ndarray
) -> tuple[float, int, float]:
    score = objective.value_and_gradient(params[free])[1]
    information = null.nobs * null.observed_information_matrix(params)[np.ix_(free, free)]
    objective.prior_curvature(params[free]).add_to(information)
    other = np.setdiff1d(np.arange(len(free)), tested)
    whole, rest = (inverse_root(part, drop_below=1e-12) for part in (information, information[np.ix_(other, other)]))
    if whole.shape[1] <= rest.shape[1]:
        raise ValueError("the data do not identify the tested coefficients; fit a smaller model")
    nuisance = float(np.sum((score[other] @ rest) ** 2))
    statistic = max(float(np.sum((score @ whole) ** 2)) - nuisance, 0.0)
    return statistic, whole.shape[1] - rest.shape[1], nuisance


def _by_spectrum(objective: StructuredObjective, params: np.ndarray, tested: np.ndarray) -> tuple[float, int, float]:
    """Take one step of scoring from the null: the Wald statistic of that step is the score statistic."""
    found, score = objective.estimators["whittle"].covariance(params), objective.value_and_gradient(params)[1]
    if np.isin(tested, found.flat).any():
        raise ValueError("the data do not identify the tested coefficients; fit a smaller model")
    widened = found.with_zeros_unknown()
    statistic, df = wald_statistic(widened.times(score)[tested], widened, tested)
    score[found.boundary] = 0
    step = found.times(score)
    return statistic, df, float(score @ step) - wald_statistic(step[tested], found, tested)[0]


def score_statistic(fit: FittedVAR, null: Model, tested: np.ndarray) -> tuple[float, int]:
    """Fit `null`, a copy of the model, with the `tested` parameters at zero; return their statistic and its df.

    The other parameters' scores are projected out (Neyman's C(alpha) form), so they need not vanish: an
    estimate on the boundary or part of the way along a flat ridge serves as well as the maximum.
    """
    fixed = fit.estimate.fixed
    params, objective = roughly_without(fit, null, tested), null._objective(fixed)
    free, spectrum = fit.spec.free(fixed), objective.information
    places = np.searchsorted(free, tested)
    try:
        with serial_blas():
            # On filtered data the differences behind Harvey's information lose their digits.
            is_filtered = spectrum and spectrum.error_quality is Quality.GOOD and objective.stiffness(params[free]) > 1
            if is_filtered or default_cov_type(objective) == "whittle":
                check_covariance(objective, "whittle")
                statistic, df, nuisance = _by_spectrum(objective, params[free], places)
            else:
                check_covariance(objective, "oim")
                statistic, df, nuisance = _by_harvey(null, objective, params, free, places)
    except Infeasible as error:
        raise ValueError(
            f"the score test has no answer, because without the tested links {error}. {REMEDY}, or a lower order"
        ) from None
    if nuisance > stats.chi2.isf(1e-3, max(len(free) - len(tested), 1)):
        message = "The fit without the tested links stopped far from its maximum; the p-value is unreliable."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return statistic, df


def read_sides(columns: pd.Index, caused: Any, causing: Any) -> tuple[list[int], list[int]]:
    """Return the positions of a test's targets and of its sources, which by default are all other channels."""
    targets = read_channels(columns, caused, "caused")
    others = [i for i in range(len(columns)) if i not in targets]
    sources = others if causing is None else read_channels(columns, causing, "causing")
    if not targets or not sources:
        raise ValueError("caused and causing must each hold at least one channel")
    return targets, sources


def all_links(columns: pd.Index) -> tuple[np.ndarray, np.ndarray, pd.MultiIndex]:
    """Return the positions of every link's target and source, and their labels."""
    channels = columns.to_flat_index()
    if len(channels) < 2:
        raise ValueError("there are no links among fewer than two channels")
    targets, sources = np.nonzero(~np.eye(len(channels), dtype=bool))
    labels = pd.MultiIndex.from_arrays([channels[targets], channels[sources]], names=["target", "source"])
    return targets, sources, labels


def test_causality(
    fit: FittedVAR,
    null: Callable[[], Model],
    caused: Any,
    causing: Any,
    kind: str,
    signif: float,
    df_resid: Callable[[], float],
) -> HypothesisTestResults:
    """Run the test that ``results.test_causality`` describes. `null` returns a copy of the model."""
    if kind not in ("wald", "f", "score", "lr"):
        raise ValueError(f'kind must be "wald", "f", "score" or "lr", not {kind!r}')
    check_level(signif, "signif")
    fixed, names = fit.estimate.fixed, fit.spec.labels.names
    targets, sources = read_sides(fit.spec.labels.columns, caused, causing)
    index = fit.coef_index[:, targets][:, :, sources].ravel()
    tested = np.setdiff1d(index, list(fixed))
    if not len(tested) or any(fixed.get(i) for i in index):
        raise ValueError("fixed coefficients already decide this hypothesis; fit without fixing them")
    if kind == "score":
        statistic, count = score_statistic(fit, null(), tested)
    elif kind == "lr":
        (statistic, notes), count = likelihood_ratio(fit, null(), tested), len(tested)
        announce(notes, 3)
    else:
        statistic, count = wald_statistic(fit.params[tested], checked_covariance(fit, tested, 4), tested)
    df: int | tuple[int, float] = count
    if kind == "f":
        statistic, df = statistic / count, (count, df_resid())
    sides = [", ".join(names[i] for i in side) for side in (sources, targets)]
    hypothesis = f"H_0: {sides[0]} {'does' if len(sources) == 1 else 'do'} not Granger-cause {sides[1]}"
    title = f"Granger causality {'likelihood-ratio ' if kind == 'lr' else kind.capitalize() + '-'}test"
    return HypothesisTest(statistic, df, signif, kind, title, hypothesis)


def every_link(fit: FittedVAR, null: Callable[[], Model], kind: str, n_jobs: int | None) -> pd.DataFrame:
    """Return the tests in the table that ``results.granger`` describes. `null` returns a copy of the model."""
    if kind not in ("wald", "lr"):
        raise ValueError(f'kind must be "wald" or "lr", not {kind!r}')
    index, fixed = fit.coef_index, fit.estimate.fixed
    targets, sources, labels = all_links(fit.spec.labels.columns)
    if not spectral_radius(fit.spec.structure.system(fit.params).transition) < 1:
        message = "The VAR is explosive, so the magnitudes are only those of the formula for a stable VAR."
        warnings.warn(message, EstimationWarning, stacklevel=3)
    links = index[:, targets, sources].T
    free = [np.setdiff1d(link, list(fixed)) for link in links]
    table, tested = pd.DataFrame({"statistic": 0.0, "df": list(map(len, free))}, labels), list(filter(len, free))
    if tested and kind == "wald":
        cov = checked_covariance(fit, np.concatenate(tested), 4)
        table.loc[table["df"] > 0, "statistic"] = [wald_statistic(fit.params[own], cov, own)[0] for own in tested]
    elif tested:
        # Workers need no covariance, which may be large.
        estimate, model = replace(fit.estimate, covariance=None, source=None), null()
        light = fit._replace(estimate=estimate, covariance=partial(Covariance, len(fit.params)))
        found = run_all(likelihood_ratio, [(light, model, own) for own in tested], n_jobs, "Links")
        table.loc[table["df"] > 0, "statistic"] = [statistic for statistic, _ in found]
        announce(dict.fromkeys(note for _, notes in found for note in notes), 3)
    # A coefficient that is fixed away from zero settles the matter.
    table.loc[[any(fixed.get(i) for i in link) for link in links.tolist()], "statistic"] = np.inf
    return table.assign(pvalue=stats.chi2.sf(table["statistic"], table["df"].clip(lower=1)))


def test_inst_causality(fit: FittedVAR, causing: Any, signif: float) -> HypothesisTestResults:
    """Run the test that ``results.test_inst_causality`` describes."""
    check_level(signif, "signif")
    structure, names = fit.spec.structure, fit.spec.labels.names
    sources = read_channels(fit.spec.labels.columns, causing, "causing")
    others = [i for i in range(len(names)) if i not in sources]
    if not sources or not others:
        raise ValueError("causing must hold at least one channel, and leave out at least one")
    index, values = (part[np.ix_(sources, others)] for part in (structure.patterns.state_cov, fit.sigma_u))
    tested = np.setdiff1d(index, [-1, *fit.estimate.fixed])
    if not len(tested) or values[~np.isin(index, tested)].any() or np.isin(tested, structure.summed).any():
        raise ValueError('the pattern of state_cov already decides this hypothesis; fit with state_cov="full"')
    cov = fit.covariance()
    if not cov.is_computed or np.isnan(cov.variances[tested]).any():
        raise ValueError("this test needs standard errors of state_cov, and there are none. See summary()")
    weights = 1.0 * (np.arange(len(fit.params))[:, None] == tested)
    root = inverse_root(cov.times(weights)[tested], drop_below=1e-10)
    on_boundary = np.isin(structure.patterns.state_cov, cov.boundary).any()
    if on_boundary or fit.estimate.record.has_failed:
        cause = "The driving covariance is singular" if on_boundary else "The fit did not converge"
        doubt_links(cause, "See summary().", 3)
    statistic = float(np.sum((fit.params[tested] @ root) ** 2))
    sides = [", ".join(names[i] for i in side) for side in (sources, others)]
    hypothesis = f"H_0: {sides[0]} {'does' if len(sources) == 1 else 'do'} not instantaneously cause {sides[1]}"
    return HypothesisTest(statistic, root.shape[1], signif, "wald", "Instantaneous causality Wald-test", hypothesis)
