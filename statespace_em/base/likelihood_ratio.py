"""Inference from ratios of likelihoods: profile intervals, and the test of a nested model."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from statespace_em.base.estimate import Estimate
from statespace_em.base.inference import check_covariance
from statespace_em.base.model import Model
from statespace_em.data.arguments import critical_value, listing
from statespace_em.engine import Infeasible, serial_blas
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.outcomes import SAME
from statespace_em.optimize.profile import profile_limits
from statespace_em.optimize.strategy import cheapest_cov_type
from statespace_em.reporting.notes import Note

# Normal vectors from which the weights of a mixture are counted, which gives them to about 0.005.
_PROJECTIONS = 4000


def profile_intervals(
    objective: StructuredObjective, maxima: list[np.ndarray], free: np.ndarray, names: list[str], alpha: float
) -> tuple[np.ndarray, list[Note]]:
    """Return the limits of all parameters around the first of the `maxima`, and the doubts about them."""
    limits, critical = np.column_stack([maxima[0], maxima[0]]), critical_value(alpha)
    if not len(free):
        return limits, []
    check_covariance(objective, "approx")
    try:
        with serial_blas():
            limits[free], highest = profile_limits(objective, [params[free] for params in maxima], critical)
    except Infeasible as error:
        raise ValueError(f"there are no profile intervals: {error}") from None
    gain, failed = highest - objective.value(maxima[0][free]), np.isnan(limits).any(axis=1)
    texts = [
        f"The profile passes {gain:.2f} above these results, which are therefore not at the highest maximum. "
        "Fit again with more n_starts."
    ] * bool(gain > SAME)
    texts += [
        f"The profile did not converge for {listing(np.array(names)[failed].tolist())}, so those limits are NaN."
    ] * bool(failed.any())
    return limits, [Note(text, "ConvergenceWarning") for text in texts]


class FittedModel(NamedTuple):
    """A model, its estimate, and the log-likelihood there."""

    model: Model
    estimate: Estimate
    llf: float

    @property
    def free(self) -> np.ndarray:
        """The positions of the free parameters."""
        return self.model._spec.free(self.estimate.fixed)


def _null_point(full: FittedModel, null: FittedModel) -> np.ndarray | None:
    """Return the parameters of the `full` model that give the `null` one, or None if none are found.

    They are matched by name, and the rest are taken from the matrices. What the null model lacks is zero.
    """
    structure, theirs = full.model._spec.structure, null.model._spec.structure.system(null.estimate.params)
    ours = structure.layout.unpack(flat := structure.base.copy())
    for name in ("transition", "design", "state_cov", "obs_cov"):
        own, other = getattr(ours, name), getattr(theirs, name)
        shared = tuple(slice(min(pair)) for pair in zip(own.shape, other.shape, strict=True))
        own[shared] = other[shared]
    by_matrices, named = structure.mean(flat), dict(zip(null.model.param_names, null.estimate.params, strict=True))
    by_names = np.array([named.get(*pair) for pair in zip(full.model.param_names, by_matrices, strict=True)])
    for point in (by_names, structure.nearest(theirs)) if len(theirs.pack()) == len(flat) else (by_names,):
        keeps_fixed = all(np.isclose(point[i], value, atol=0) for i, value in full.estimate.fixed.items())
        if keeps_fixed and abs(value_or_minus_inf(full.model._likelihood(), point) - null.llf) < SAME:
            return point
    return None


def _tested_variances(full: FittedModel, null: FittedModel, point: np.ndarray) -> np.ndarray:
    """Return the free variances that the null model holds at zero. One that it only estimates as zero is not tested."""
    ours, theirs = full.model._spec.structure, null.model._spec.structure
    free = [np.flatnonzero(np.isin(full.model.param_names, np.array(null.model.param_names)[null.free]))]
    for name in ("state_cov", "obs_cov"):
        own, other = (getattr(one.patterns, name).diagonal() for one in (ours, theirs))
        free.append(own[: len(other)][np.isin(other[: len(own)], null.free)])
    roots = np.intersect1d(np.r_[ours.coordinates.roots, full.model._spreads], full.free)
    return np.setdiff1d(roots[point[roots] == 0], np.concatenate(free))


def _mixture_weights(full: FittedModel, point: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Return the probabilities that 0, 1, ... of the `tested` variances come out positive if all are zero."""
    if len(tested) < 2 or not full.model._has_row_likelihood:
        # Without an information, half and half is the bound that holds for any correlations (Kodde and Palm 1986).
        return np.full(min(len(tested), 1) + 1, 0.5 if len(tested) else 1.0)
    objective, free = full.model._likelihood(full.estimate.fixed), full.free
    spectrum, information = objective.information, None
    if spectrum is not None and cheapest_cov_type(objective) != "approx":
        information = spectrum.matrix(point[free])
    if information is None:
        check_covariance(objective, "oim")
        information = full.model.observed_information_matrix(point)[np.ix_(free, free)]
    own = np.searchsorted(free, tested)
    rest = np.setdiff1d(np.arange(len(free)), own)
    shared = information[np.ix_(own, rest)] @ inverse_root(information[np.ix_(rest, rest)], drop_below=1e-12)
    # The estimates are the projection of a normal vector on the positive orthant, in the metric of their information.
    metric = np.linalg.inv(inverse_root(information[np.ix_(own, own)] - shared @ shared.T, floor=1e-10))
    metric /= np.linalg.norm(metric, axis=0)
    normal = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(own)))
    counts = [np.count_nonzero(optimize.nnls(metric, z, maxiter=100 * len(own))[0]) for z in (*normal, *-normal)]
    return np.bincount(counts, minlength=len(own) + 1) / len(counts)


def _check_comparable(full: FittedModel, null: FittedModel) -> None:
    ours, theirs = full.model._spec, null.model._spec
    if any(one.model._objective({}).is_penalized for one in (full, null)):
        raise ValueError(
            "the likelihood-ratio test needs maximum-likelihood fits; fit both models without a prior, and without "
            'volatility="smooth"'
        )
    is_same = np.array_equal(ours.dataset.y, theirs.dataset.y, equal_nan=True)
    if not (is_same and np.array_equal(ours.dataset.starts, theirs.dataset.starts)):
        raise ValueError("restricted was fitted to other data: the rows, columns and panels must be the same")
    if ours.options.get("passband") != theirs.options.get("passband"):
        raise ValueError("the two models have different pass bands, so their likelihoods do not compare")
    if ours.n_diffuse != theirs.n_diffuse:
        raise ValueError("the two models have different numbers of diffuse states, so their likelihoods do not compare")
    if len(null.free) >= len(full.free):
        raise ValueError(
            f"restricted has {len(null.free)} free parameters, and this model {len(full.free)}. Call compare_lr_test "
            "on the results of the larger model"
        )
    if null.llf > full.llf + SAME:
        raise ValueError(
            f"restricted has a log-likelihood {null.llf - full.llf:.2f} above this model's. Either it is no special "
            "case of this one, or this fit has missed its maximum: fit again with more n_starts"
        )


def likelihood_ratio_test(full: FittedModel, null: FittedModel) -> tuple[tuple[float, float, int], list[Note]]:
    """Return the statistic, its p-value and the difference in free parameters; and the doubts about them."""
    _check_comparable(full, null)
    statistic, df, point = max(2 * (full.llf - null.llf), 0.0), len(full.free) - len(null.free), _null_point(full, null)
    weights, notes = np.ones(1), []
    if point is None:
        text = "restricted does not seem to be a special case of this model. If it is none, the p-value does not hold."
        notes.append(Note(text, "SpecificationWarning"))
    else:
        with serial_blas():
            weights = _mixture_weights(full, point, _tested_variances(full, null, point)[:df])
    if full.estimate.record.has_failed or null.estimate.record.has_failed:
        notes.append(Note("One of the two fits did not converge, so the p-value is unreliable.", "ConvergenceWarning"))
    freedom = np.arange(df + 1 - len(weights), df + 1)
    # Without a degree of freedom the statistic is zero, to the precision of a fit.
    tails = np.where(freedom > 0, stats.chi2.sf(statistic, np.maximum(freedom, 1)), statistic < SAME**2)
    return (float(statistic), min(float(weights @ tails), 1.0), df), notes
