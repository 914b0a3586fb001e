"""The steps of EM for the penalised objective, in float64 and in float32."""

import numpy as np
from scipy import sparse

from statespace_em.models.penalized_lds.channels import WideData, spans
from statespace_em.models.penalized_lds.collapse import Collapser, WideMoments
from statespace_em.models.penalized_lds.parameters import (
    NOISE_FLOOR,
    Shape,
    WideParams,
    design_gram,
    penalty,
    symmetric_root,
)
from statespace_em.models.penalized_lds.threads import each_block
from statespace_em.models.penalized_lds.transition import StateRegression
from statespace_em.numerics.linalg import solve_normal
from statespace_em.optimize.acceleration import Stalled

# A gain in float32 counts if it is this many times the typical rounding error of the log-likelihood.
_CLEAR = 4.0


class PenalizedEM:
    """Maximises ``llf - l1 sum|transition| - l2 sum design^2``.

    Parameters
    ----------
    wide : WideData
        The data, standardised by their own baseline.
    k_states : int
        Number of states.
    l1, l2 : float
        The penalties.
    basis_steps : int
        Most steps that one M-step spends on the basis of the states.
    tol : float
        A gain for each observed cell that is too small to go on for.
    """

    dtype: type = np.float64

    def __init__(self, wide: WideData, k_states: int, l1: float, l2: float, basis_steps: int, tol: float) -> None:
        self.wide, self.l1, self.l2, self._basis_steps = wide, l1, l2, basis_steps
        self.shape = Shape(k_states, wide.n_channels, wide.u.shape[1])
        # The loop's tolerances are per `nobs`, and this likelihood grows with the channels as with the rows.
        self.nobs = int(wide.counts.sum())
        self._enough = tol * self.nobs / basis_steps
        self._collapser = Collapser(wide, k_states, self.dtype)
        self._projector = np.linalg.pinv(wide.u * wide.seen_rows[:, None])

    def e_step(self, params: np.ndarray) -> WideMoments:
        """Smooth the states."""
        return self._collapser.expect(self.shape.view(params))

    def penalty(self, params: np.ndarray) -> float:
        """Return the sum of the two penalties."""
        return penalty(self.shape.view(params), self.wide.channels.spread, self.l1, self.l2)

    def scale(self, params: np.ndarray, expectation: WideMoments) -> np.ndarray:
        """Return ones: the parameters are standardised already."""
        return np.broadcast_to(1.0, params.shape)

    def m_step(self, params: np.ndarray, expectation: WideMoments) -> np.ndarray:
        """Update in turn the design and trend, the noise, the states' origin, their basis and the transition."""
        old, new = self.shape.view(params), self.shape.zeros()
        m, wide = self.shape.k_states, self.wide
        # Until their basis is known, the coefficients wait in the design's own rows, in the type of the products.
        coefs: np.ndarray = new.design.view(self.dtype)[:, :m]
        explained, axes = self._regress_channels(old, expectation, new._replace(design=coefs))
        origin = self._origin(old.transition, expectation.state)
        ridge = np.zeros((m, m))
        if self.l2:
            ridge = self.l2 * axes @ design_gram(coefs, wide.channels.spread) @ axes.T
        regression, initial_cov = self._state_regression(old, expectation, origin, ridge)
        basis, new.transition[:] = regression.solve(old.transition, self._basis_steps, self._enough)
        new.first_mean[:] = basis @ (expectation.state[wide.starts[:-1]].mean(axis=0) - wide.u[0] @ origin)
        if old.initial_root.any():
            new.initial_root[:] = symmetric_root(basis @ initial_cov @ basis.T)
        shift = ((origin - explained) @ axes).T.astype(self.dtype)
        back: np.ndarray = np.linalg.solve(basis.T, axes).T.astype(self.dtype)

        def turn(span: slice) -> None:
            new.trend[span] += coefs[span] @ shift
            new.design[span] = coefs[span] @ back

        list(each_block(turn, spans(*new.design.shape)))
        return new.flat

    def _regress_channels(self, old: WideParams, found: WideMoments, new: WideParams) -> tuple[np.ndarray, np.ndarray]:
        """Write each channel's ridge regression, and its noise, into `new`.

        The regressors are ``(x - u @ explained) @ axes``, and those two matrices are returned. They make the
        moments diagonal, so one eigendecomposition serves all channels without gaps of their own.
        """
        wide, m = self.wide, self.shape.k_states
        explained = self._projector @ found.state
        centred = (found.state - wide.u @ explained) * wide.seen_rows[:, None]
        if found.state_cov is None:
            uncertainty = found.sums.obs_moments[:m, :m] - found.state.T @ found.state
        else:
            uncertainty = np.tensordot(wide.seen_rows, found.state_cov, 1)
        sizes, axes = np.linalg.eigh(centred.T @ centred + uncertainty)
        if not sizes[0] > 0:
            raise np.linalg.LinAlgError("the states differ too much in size; difference or detrend the data")
        regressors = centred @ axes
        ridge = 2 * self.l2 * wide.channels.spread**2 * old.noise
        row_moments = None
        if found.state_cov is not None and wide.gappy.any():
            joint = np.hstack([regressors, wide.u])
            row_moments = joint[:, :, None] * joint[:, None, :]
            row_moments[:, :m, :m] += axes.T @ found.state_cov @ axes
        factor, sizes = regressors.astype(self.dtype), sizes.astype(self.dtype)
        ridge = np.minimum(ridge, np.finfo(self.dtype).max / 2).astype(self.dtype)

        def regress(span: slice) -> np.ndarray:
            cross = self._collapser.products.over_rows(span, factor)
            coef = np.divide(cross, sizes + ridge[span, None] if self.l2 else sizes, out=new.design[span])
            own = np.flatnonzero(wide.gappy[span])
            if row_moments is not None and len(own):
                solved = _regress_gappy(row_moments, wide.missing(span)[:, own], cross[own], ridge[span][own])
                coef[own], new.trend[span][own] = solved[:, :m], solved[:, m:]
            # By the normal equations, this is the fall in the expected squared residual.
            fall = np.vecdot(coef, cross)
            return fall + ridge[span] * np.vecdot(coef, coef) if self.l2 else fall

        fitted = np.concatenate(list(each_block(regress, wide.spans)))
        new.log_noise[:] = np.log(np.maximum((wide.squares - fitted) / wide.counts, NOISE_FLOOR))
        return explained, axes

    def _origin(self, transition: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the trend, terms by states, whose move from the states to the channels helps the most."""
        u, later, m = self.wide.u, self.wide.later_rows, len(transition)
        if not u.shape[1]:
            return np.empty((0, m))
        now, before, shocks = u[later], u[later - 1], state[later] - state[later - 1] @ transition.T
        inputs, maps = np.array([now, before]), np.array([np.eye(m), -transition])
        moments, products = inputs.transpose(0, 2, 1)[:, None] @ inputs, maps.transpose(0, 2, 1)[:, None] @ maps
        normal = np.einsum("pqab,pqij->aibj", moments, products).reshape(u.shape[1] * m, -1)
        # At a unit root the origin is not determined. Damping leaves it alone there, and moves no fixed point.
        normal += np.diag(1e-6 * np.repeat(moments[0, 0].diagonal(), m))
        right = now.T @ shocks - before.T @ shocks @ transition
        return solve_normal(normal, right.ravel()).reshape(-1, m)

    def _state_regression(
        self, old: WideParams, found: WideMoments, origin: np.ndarray, ridge: np.ndarray
    ) -> tuple[StateRegression, np.ndarray]:
        """Return the regression of the shifted states on their past, and the covariance of x0 over panels."""
        wide, m, transition = self.wide, self.shape.k_states, old.transition
        n_panels, later = len(wide.starts) - 1, wide.later_rows
        # With unit noise w, the gradients are sum E[w z'] for the regressors z, and (sum E[w w'] - n I) / 2.
        gradient, moments = self._collapser.layout.unpack(found.sums.gradient), found.sums.state_moments
        first_shock, first_lag = gradient.state_input[:, 0], moments[:m, m]
        # The free mean of the first rows takes their average out of each moment.
        lagged = moments[:m, :m] - np.outer(first_lag, first_lag / n_panels)
        cross = gradient.transition - np.outer(first_shock, first_lag / n_panels)
        shocks = wide.n_rows * np.eye(m) + 2 * gradient.state_cov - np.outer(first_shock, first_shock / n_panels)
        if len(origin):
            past, shift = found.state[later - 1], wide.u @ origin
            both = np.hstack([past, found.state[later] - past @ transition.T])
            moved = both - np.hstack([shift[later - 1], shift[later] - shift[later - 1] @ transition.T])
            change = moved.T @ moved - both.T @ both
            lagged, cross, shocks = lagged + change[:m, :m], cross + change[m:, :m], shocks + change[m:, m:]
        step = solve_normal(lagged, cross.T).T
        residual = shocks - step @ cross.T
        cov = old.initial_cov
        cov = cov + 2 * cov @ gradient.initial_cov @ cov / n_panels - np.outer(first_lag, first_lag) / n_panels**2
        terms = transition + step, (residual + residual.T) / 2, lagged, wide.n_rows, self.l1, ridge
        return StateRegression(*terms), cov


class Float32EM(PenalizedEM):
    """Multiplies in float32, and ends the run at a point that rounding could not tell from the last M-step's start."""

    dtype = np.float32
    _objective, _resolution = -np.inf, 0.0

    def m_step(self, params: np.ndarray, expectation: WideMoments) -> np.ndarray:
        """Take the step, and remember where it began."""
        self._objective, self._resolution = expectation.llf - self.penalty(params), _CLEAR * expectation.rounding
        return super().m_step(params, expectation)

    def e_step(self, params: np.ndarray) -> WideMoments:
        """Smooth the states."""
        found = super().e_step(params)
        if abs(found.llf - self.penalty(params) - self._objective) <= self._resolution:
            raise Stalled("the gain is near the rounding of float32")
        return found


def _regress_gappy(row_moments: np.ndarray, missing: np.ndarray, cross: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Solve each channel's own normal equations, for the states and then the trend, on its observed rows."""
    width, states = row_moments.shape[1], np.arange(cross.shape[1])
    flat, out = row_moments.reshape(len(row_moments), -1), np.zeros((len(cross), width))
    out[:, states] = cross
    total = flat.sum(axis=0) if missing.mean() < 0.05 else None
    for span in spans(len(cross), width * width, 16):
        gaps = missing[:, span].T
        sums = (~gaps).astype(float) @ flat if total is None else total - sparse.csr_array(gaps, dtype=float) @ flat
        normal = sums.reshape(-1, width, width)
        normal[:, states, states] += ridge[span, None]
        out[span] = np.linalg.solve(normal, out[span, :, None])[:, :, 0]
    return out
