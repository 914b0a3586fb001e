"""Doubts about a fit: each is a line of ``summary()``, and may be a statsmodels warning too."""

import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools import sm_exceptions

from statespace_em.data.arguments import listing
from statespace_em.data.checks import clock_columns
from statespace_em.data.evoked import evoked_channels
from statespace_em.data.labels import Labels
from statespace_em.data.times import doubt_about

_silenced: ContextVar[tuple[str, ...]] = ContextVar("statespace_em_silenced", default=())

# An estimated unit root falls short of 1 by a few over the number of rows.
_LOCAL_TO_UNITY = 3


class Note(NamedTuple):
    """A line for `summary()`, and the name of the statsmodels warning class that announces it, if any."""

    text: str
    warning: str | None = None


def announce(notes: Iterable[Note], stacklevel: int) -> None:
    """Raise the notes' warnings, with `stacklevel` counted from the caller."""
    for note in notes:
        if note.warning and note.warning not in _silenced.get():
            warnings.warn(note.text, getattr(sm_exceptions, note.warning), stacklevel=stacklevel + 1)


@contextmanager
def silenced(names: Iterable[str] = tuple(dir(sm_exceptions))) -> Iterator[None]:
    """Keep `announce` from raising the named warnings, by default all, in this thread alone."""
    token = _silenced.set((*_silenced.get(), *names))
    try:
        yield
    finally:
        _silenced.reset(token)


def counted(labels: Sequence[object], text: str) -> list[Note]:
    """Return a note that counts and names `labels`, of which `text` is true, if there are any."""
    return [Note(f"{len(labels)} {text}: {listing(labels)}.", "ValueWarning")] if len(labels) else []


def input_notes(labels: Labels, panel: np.ndarray, channels: Container[int] | None = None) -> list[Note]:
    """Return the doubts about the time labels, and about those `channels` of a `panel` that count time."""
    clocks = [labels.names[j] for j in clock_columns(panel, labels.names) if channels is None or j in channels]
    text = (
        f"These columns count time, but are fitted as channels: {listing(clocks)}. Drop them, or move them to the "
        "index with set_index."
    )
    doubts = [next(filter(None, map(doubt_about, labels.times)), None), text if clocks else None]
    # The doubts about another library's object were announced when it was read.
    return [*map(Note, labels.notes), *(Note(doubt, "ValueWarning") for doubt in doubts if doubt)]


def evoked_notes(labels: Labels, panels: list[np.ndarray], inputs: np.ndarray) -> list[Note]:
    """Return a doubt if the `panels` are epochs with a shared response that the `inputs` leave unexplained."""
    names = [labels.names[j] for j in evoked_channels(labels, panels, inputs)]
    text = (
        f"The epochs share an evoked response: their mean varies with time in {listing(names)}. The model takes it for "
        "dynamics, which gives false links. Subtract the mean over epochs, in MNE with copy().subtract_evoked(). "
        "Mains hum that is in phase in every epoch has the same effect."
    )
    return [Note(text, "ValueWarning")] * bool(names)


def is_near_circle(radius: Any, nobs: int) -> Any:
    """Return whether `nobs` rows cannot tell a root of this `radius` from one on the unit circle."""
    return (1 - radius) * nobs < _LOCAL_TO_UNITY


def circle_advice(root: complex, nobs: int) -> str:
    """Return what a root that cannot be told from the unit circle says about `nobs` rows, and what to do."""
    angle = abs(np.angle(root))
    if angle * nobs < 4 * np.pi:  # fewer than two turns in the whole sample
        return 'the data may trend or explode. Difference them, use trend="ct", or choose initial_state="estimated".'
    return (
        f"the data repeat every {2 * np.pi / angle:.3g} rows, as a fixed season or a pure tone does. Differencing "
        "adjacent rows does not remove that: put seasonal dummies, or a sine and a cosine of that period, in exog."
    )


def identification_notes(flat: np.ndarray, rising: np.ndarray, matrix: str) -> list[Note]:
    """Return the doubts about the named parameters, along which the `matrix` is flat or curves up."""
    texts = (
        f"The {matrix} is singular: the data do not identify {listing(flat.tolist(), 20)}. Their standard errors are "
        "NaN. Fix or tie some of them, or fit a smaller model.",
        f"The Hessian is not negative definite, so this is not a maximum in {listing(rising.tolist(), 20)}. Their "
        "standard errors are NaN.",
    )
    return [Note(text, "HessianInversionWarning") for text, own in zip(texts, (flat, rising), strict=True) if len(own)]
