"""Checks of single numbers that users pass."""

from numbers import Integral, Real


def is_number(value: object) -> bool:
    """Return whether `value` is a real number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_count(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int, or say why the argument `name` is not a valid count."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_level(level: float, name: str = "alpha") -> None:
    """Refuse a significance level that is not a probability."""
    if not is_number(level) or not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.05, not {level!r}")


def check_stopping(maxiter: int, tol: float) -> None:
    """Refuse limits of EM that are no count and no tolerance."""
    check_count("maxiter", maxiter)
    if not isinstance(tol, Real) or not tol >= 0:
        raise ValueError(f"tol must be a number that is not negative, not {tol!r}")
