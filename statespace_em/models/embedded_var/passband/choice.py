"""The argument `passband`: the bands that it names, and the doubt about data that need other ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from statespace_em.analysis.filters import Filters, find_filters
from statespace_em.analysis.frequencies import check_frequencies, frequency_unit
from statespace_em.analysis.passband import Passband
from statespace_em.base.specification import Specification
from statespace_em.data.arguments import listing
from statespace_em.data.labels import is_same_rate
from statespace_em.data.observations import Observations
from statespace_em.models.embedded_var.passband.periodogram import RESOLUTION, Periodogram
from statespace_em.reporting.notes import Note

# A filter that takes less than this share of the frequencies is beyond what a VAR resolves.
_HARMLESS = 0.01
# The edge of a gradual filter is a matter of definition, up to about this factor.
_VAGUE = 1.25
# The mains wander. At least this many Hz are left out on either side.
_AROUND_MAINS = 2.0
# The periodogram's clustering is 1 to 3 on recordings with the usual blinks.
_DOMINATED = 6.0


def at_rate(observations: Observations, fs: Any) -> Observations:
    """Return the observations with the sampling rate that the user gives, if any."""
    if fs is None:
        return observations
    check_frequencies(None, fs)
    if fs == 1 and observations.labels.fs is None:
        return observations
    if (own := observations.labels.fs) is not None and not is_same_rate(own, fs):
        raise ValueError(f"endog is sampled at {own:.7g}, but the model's fs is {fs:.7g}; resample it, or pass fs=None")
    return replace(observations, labels=replace(observations.labels, fs=own or float(fs)))


def _known_filters(spec: Specification) -> Filters | None:
    """Return the filters on record, and what the spectrum shows beyond them; None if there is neither to go by."""
    data, labels = spec.dataset, spec.labels
    if not labels.filters or labels.fs is None:
        return find_filters(data, labels.fs)
    (lowest, highest, mains), fs = labels.filters, labels.fs
    seen = find_filters(data, fs, mains) or Filters()
    low, high = lowest / fs or None, highest / fs if highest < fs / 2 else None
    # A filter that was applied outside MNE is not on its record.
    low = seen.low if seen.low and seen.low > _VAGUE**2 * (low or 0) else low
    is_lower = seen.stop and seen.stop < (high or 1)
    high, stop = (seen.high, seen.stop) if is_lower else (high, high and _VAGUE * high)
    return Filters(low, high, tuple(line for line in seen.lines if line[0] < (high or 1)), stop)


def _left_by(filters: Filters, fs: float) -> Passband:
    """Return the frequencies that the filters left, at round numbers so that like recordings get the same."""
    step = 10 ** np.floor(np.log10(fs * RESOLUTION)) * (0.5 if fs * RESOLUTION < 1 else 1)
    margin = max(RESOLUTION * fs, _AROUND_MAINS * (fs >= 100))
    gaps = [(fs * (a + b) / 2, max(fs * (b - a) / 2, margin)) for a, b in filters.lines]
    ends = [(np.round((centre - half) / step) * step, np.round((centre + half) / step) * step) for centre, half in gaps]
    low, high = (float(f"{fs * edge:.3g}") for edge in (filters.low or 0, filters.high or 0))
    found = Passband(fs, ((0.0, high or fs / 2),)).without([(0, low), *((round(a, 9), round(b, 9)) for a, b in ends)])
    return found.without(band for band in found.bands if ends and band[1] - band[0] <= margin)


def read_passband(given: Any, spec: Specification) -> Passband | None:
    """Return the bands that the argument names, if the model's other options allow any."""
    if given is None:
        return None
    if spec.volatility is not None or spec.options["initial_state"] != "stationary":
        raise ValueError("a passband describes a stationary process, so it takes neither volatility nor initial_state")
    fs = spec.labels.fs or 1.0
    if not (isinstance(given, str) and given == "auto"):
        return Passband.read(given, fs)
    if (filters := _known_filters(spec)) is None:
        raise ValueError(
            'passband="auto" needs the filters on record, as MNE has them, or else six stretches of 64 complete rows '
            "for a spectrum; give (low, high)"
        )
    if not (found := _left_by(filters, fs)).bands:
        raise ValueError('passband="auto" finds no band between the filters and lines of these data; give (low, high)')
    return found


def filter_notes(spec: Specification, passband: Passband | None) -> list[Note]:
    """Return a doubt if the frequencies that are fitted, by default all, reach into a stop band or hold a line."""
    fs, filters = spec.labels.fs or 1.0, _known_filters(spec) or Filters()
    fitted, unit, causes = passband or Passband(fs, ((0, fs / 2),)), frequency_unit(fs), []
    (low, high), slack, highest = fitted.ends, _VAGUE if passband else 1, filters.stop if passband else filters.high
    if filters.low and filters.low * fs / slack**2 - low > _HARMLESS * fs / 2:
        causes.append(f"a high-pass at {filters.low * fs:.3g} {unit}")
    if filters.high and highest and high - highest * fs > _HARMLESS * fs / 2:
        causes.append(f"a low-pass at {filters.high * fs:.3g} {unit}")
    # Neighbouring frequencies show the same line.
    centres = np.array([fs * (a + b) / 2 for a, b in filters.lines])
    groups = np.split(centres, np.flatnonzero(np.diff(centres) > RESOLUTION * fs) + 1)
    if lines := [f"{own.mean():.3g}" for own in groups if fitted.holds(own).any()]:
        causes.append(f"a line or notch at {listing(lines)} {unit}")
    text = (
        f"{'The passband holds' if passband else 'The data show'} {', and '.join(causes)}. A VAR behind white noise "
        'does not describe that, so tests find false links. Fit with passband="auto", or with the intact frequencies.'
    )
    if lines and spec.labels.fs is None:
        text += " If it is a season, give sines and cosines of its period as exog instead, which keeps the forecasts."
    return [Note(text, "SpecificationWarning")] * bool(causes)


def transient_notes(found: Periodogram | None) -> list[Note]:
    """Return a doubt if a few rows dominate the whitened data."""
    text = (
        "A few rows dominate the whitened data, so the fit may be far off and test_whiteness accepts any order. Mark "
        "the artefacts as bad, and crop what a filter leaves at the ends."
    )
    return [Note(text, "SpecificationWarning")] * (found is not None and found.clustering > _DOMINATED)
