"""One label that is a time in some spelling, such as text or 201912, taken apart into its numbers."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_CLOCK = re.compile(
    r"(?:^|[\s,_]+|(?<=\d)t)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:utc|gmt|z)?\s*([+-]\d\d:?\d\d|[a-z]{3,4})?$"
)
_ZONES = {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4}
_ZONES |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A label may shorten them to three letters.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_MARKS = {"q": "q", "k": "q", "t": "q", "m": "m", "w": "w", "h": "h", "s": "h", "day": "d", "days": "d", "fy": "f"}
# From a label's shape (Y four digits, N one or two, M a month's name, and the marks) to what its numbers may mean:
# year, month, day, quarter, half, the following year, elapsed days, and the week of ISO (w), of %W (v) or of %U (u).
MEANINGS = {"YNN": "ymd", "YMN": "ymd", "NMY": "dmy", "MNY": "mdy", "MNN": "mdy", "NMN": "dmy ymd"}
MEANINGS |= {"NNY": "dmy mdy", "NNN": "dmy mdy ymd", "MN": "my md", "NM": "ym dm", "MY": "my", "YM": "ym"}
MEANINGS |= {"NY": "my", "YN": "yf ym yq yh yw yv yu", "YmN": "ym", "YwN": "yw yv yu", "YhN": "yh", "hNY": "hy"}
MEANINGS |= {"YqN": "yq", "qNY": "qy", "NqY": "qy", "qNN": "qy", "NqN": "qy yq", "YY": "yf", "fY": "y"}
MEANINGS |= {"Nd": "e", "": ""}
# Rarer spellings, and how each becomes a day followed by a clock.
_REWRITES = [
    (re.compile(pattern), rewritten)
    for pattern, rewritten in (
        (r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1"),  # a week as pandas writes it
        (r"^(\d{4})_(\d\d?)_", r"\1-\2-"),
        (r"^(\d\d?)_(\d\d?)_(?=\d{4})", r"\1-\2-"),
        (r"^((?:19|20)\d{6})[t _]?(\d\d)$", r"\1 \2:00"),
        (r"^((?:19|20)\d{6})[t _]?(\d\d)(\d\d)(z?)$", r"\1 \2:\3\4"),
        (r"^((?:19|20)\d{6})[t _]?(\d\d)(\d\d)(\d\d)(z?)$", r"\1 \2:\3:\4\5"),
        (r"(?<= )(\d\d?) ?([ap]m)$", r"\1:00 \2"),
        (r"( \d\d:\d\d:\d\d(?: \S+)?)( \d{4})$", r"\2\1"),  # ctime
        (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\w.{4,}\d)$", r"\2 \1"),
        (r"^[^\W\d]{2,}\.?,? +(?=\d+([/.-])\d\d?\1\d\d)", ""),  # a weekday in any language
    )
]


class Parts(NamedTuple):
    """A label's shape, None if it is no time; the numbers of its day; its clock and its zone, in seconds."""

    shape: str | None
    numbers: tuple[int, ...] = ()
    seconds: float = 0.0
    zone: float = np.nan


@lru_cache(4096)
def _split_day(text: str) -> tuple[str | None, tuple[int, ...]]:
    if re.fullmatch(r"[12]\d{3}[01]\d([0-3]\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    shape, numbers = "", []
    for word in re.findall(r"\d+|[^\d\s/.,:'-]+", _FILLERS.sub(" ", text)):
        months = [i for i, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
        if word.isdecimal():
            shape += "Y" if len(word) == 4 else "N" if len(word) < 3 else "?"
        else:
            shape += "M" if len(months) == 1 else _MARKS.get(word, "?")
        numbers += [int(word)] if word.isdecimal() else months
    # "1.2.3" and "1:02.5" are no dates.
    is_other = shape == "NNN" and (":" in text or not re.search(r"^\d\d\D|\D\d\d$", text))
    return shape if shape in MEANINGS and not is_other else None, tuple(numbers)


def split(label: object) -> Parts:
    """Take a label apart."""
    text = str(label).strip().lower()
    for pattern, rewritten in _REWRITES:
        text = pattern.sub(rewritten, text)
    clock = _CLOCK.search(text)
    if clock is None:
        return Parts(*_split_day(text)) if text else Parts(None)
    hour, minute, second, half, zone = clock.groups()
    hours = int(hour) if half is None else int(hour) % 12 + 12 * (half == "p")
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    if zone and zone[0] in "+-":
        offset = int(zone[0] + "1") * (int(zone[1:3]) + int(zone[-2:]) / 60)
    else:
        offset = _ZONES.get(zone, 0 if re.search("(utc|gmt|z)$", text) else np.nan)
    return Parts(*_split_day(text[: clock.start()]), seconds, 3600 * offset)


def split_all(labels: list[object]) -> list[Parts]:
    """Take labels apart, with what only the others can tell: whether a word is a month, and a short year's century."""
    texts = [str(label).strip().lower() for label in labels]
    if _is_counter(texts):
        return [Parts(None)] * len(texts)
    parts = list(map(split, texts))
    full = next((one for one in parts if one.shape in ("NNY", "NMY", "MNY", "YNN", "MY")), None)
    if full is None or full.shape is None:
        return parts
    at, short = full.shape.index("Y"), full.shape.replace("Y", "N")
    for i, one in enumerate(parts):
        if one.shape == short:
            year = full.numbers[at] + (one.numbers[at] - full.numbers[at] + 50) % 100 - 50
            parts[i] = one._replace(shape=full.shape, numbers=(*one.numbers[:at], year, *one.numbers[at + 1 :]))
    return parts


def _is_counter(texts: list[str]) -> bool:
    """Return whether one word is numbered throughout, as in gen1 or Set 2, and is not meant as a month."""
    words = {text.rstrip("0123456789") for text in texts}
    word = words.pop()
    if words or len(texts) < 3 or not re.fullmatch(r"[^\W\d]+\W*", word):
        return False
    numbers = [int(text[len(word) :] or 0) for text in texts]
    is_english = any(names.startswith(word.rstrip(" .-/'")) for names in _MONTHS)
    is_day_or_year = max(numbers) <= 31 or {len(text) - len(word) for text in texts} == {2}
    return min(numbers) < 1000 and not (is_english and is_day_or_year)
