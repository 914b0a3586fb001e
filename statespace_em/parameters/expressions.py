"""Entries of a matrix that are linear in named parameters. They are parsed, never run."""

import re
from collections.abc import Container

_ARITHMETIC = re.compile(r"[+*^]|^\s*[\d.]*\s*-(?!>)|/\s*[\d.]+\s*$|\s[-/]\s")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\S")
_LOOKALIKE = re.compile(rf"^\s*{_NUMBER}\s*[^\W\d_]|\b(exp|log\w*|ln|sqrt|sinh?|cosh?|tanh?|abs|expit|pow)\s*\(")
# Minus signs, dashes, and signs for times and division, as they are copied from a paper.
_TYPOGRAPHIC = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d", "-")
    | dict.fromkeys("\u00b7\u00d7\u2217\u2219\u22c5\uff0a", "*")
    | dict.fromkeys("\u00f7\u2044\u2215", "/")
    | {"\uff0b": "+"}
)
# Levels of brackets and signs: more than anyone writes, and far from Python's limit on recursion.
_DEEPEST = 20

# The weight of each name, with the constant under "".
Sum = dict[str, float]


def is_arithmetic(text: str) -> bool:
    """Return whether an entry is read as a sum, and not as a name."""
    return bool(_ARITHMETIC.search(text))


def looks_like_arithmetic(name: str, others: Container[str]) -> bool:
    """Return whether a name may have been meant as a function of other parameters."""
    name = name.translate(_TYPOGRAPHIC)
    parts = re.split(r"-(?!>)|/", name.strip("() "))
    is_joined = parts != [name] and any(part in others for part in parts)
    return is_joined or is_arithmetic(name) or bool(_LOOKALIKE.search(name))


def parse(text: str) -> Sum:
    """Return the sum that `text` spells, or raise a ValueError that says what is in the way."""
    tokens = ["", *_TOKEN.findall(text)[::-1]]
    found = _sum(tokens, 0)
    if tokens[-1]:
        raise ValueError(f"{tokens[-1]!r} is out of place")
    if not all(abs(weight) < 1e150 for weight in found.values()):
        raise ValueError("its numbers are not finite")
    return {name: weight for name, weight in found.items() if weight}


def _sum(tokens: list[str], depth: int) -> Sum:
    total = _product(tokens, depth)
    while tokens[-1] in ("+", "-"):
        for name, weight in _product(tokens, depth).items():
            total[name] = total.get(name, 0.0) + weight
    return total


def _product(tokens: list[str], depth: int) -> Sum:
    found = _factor(tokens, depth)
    while tokens[-1] in ("*", "/"):
        divides, other = tokens.pop() == "/", _factor(tokens, depth)
        if not divides and set(other) != {""}:
            found, other = other, found
        if set(other) != {""}:
            raise ValueError("it is not linear in the parameters")
        if divides and not other[""]:
            raise ValueError("it divides by zero")
        found = {name: weight / other[""] if divides else weight * other[""] for name, weight in found.items()}
    return found


def _factor(tokens: list[str], depth: int) -> Sum:
    token = tokens.pop()
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    if token in ("+", "-"):
        return {name: weight if token == "+" else -weight for name, weight in _factor(tokens, depth + 1).items()}
    if token == "(":
        found = _sum(tokens, depth + 1)
        if tokens.pop() != ")":
            raise ValueError("a bracket is not closed")
        return found
    if re.fullmatch(_NUMBER, token):
        return {"": float(token)}
    if re.fullmatch(_NAME, token):
        return {token: 1.0}
    raise ValueError(f"{token!r} is out of place" if token else "it ends too early")
