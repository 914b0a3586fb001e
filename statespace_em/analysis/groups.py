"""The difference in every link between two groups of subjects, judged by permuting the subjects."""

import math
from itertools import combinations, product

import numpy as np

from statespace_em.analysis.links import LinkStatistic, LinkTest, adjusted, count_extremes
from statespace_em.analysis.measures import UNDIRECTED, Process

_CAVEAT = " A difference in power, noise or length of the recordings can change a measure too."
_HYPOTHESES = {
    False: "a link's measure has one distribution over the subjects of both groups." + _CAVEAT,
    True: "a link's measure is exchangeable between each subject's two conditions." + _CAVEAT,
}


def count_arrangements(sizes: tuple[int, int], paired: bool) -> tuple[int, int]:
    """Return in how many ways the subjects can be arranged, and how many of those a two-sided test tells apart."""
    count = 2 ** sizes[0] if paired else math.comb(sum(sizes), sizes[0])
    return count, count // (1 + (sizes[0] == sizes[1]))


def _arrangements(sizes: tuple[int, int], paired: bool, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the real arrangement and `count` random ones, or all others if they are no more.

    A row is true for the subjects of the first group or, if `paired`, for those whose conditions keep their order.
    """
    real = np.arange(sizes[0] if paired else sum(sizes)) < sizes[0]
    if count_arrangements(sizes, paired)[0] > count + 1:
        drawn = rng.random((count, len(real))) < 0.5 if paired else rng.permuted(np.tile(real, (count, 1)), axis=1)
        return np.vstack([real, drawn])
    if paired:
        return np.array(list(product([True, False], repeat=len(real))))
    return np.array([[i in chosen for i in range(len(real))] for chosen in combinations(range(len(real)), sizes[0])])


def _contrast(first: np.ndarray, second: np.ndarray, arrangements: np.ndarray, paired: bool) -> list[np.ndarray]:
    """Return the difference of the means and its squared standard error, Welch's or paired, in each arrangement."""
    if paired:
        differences, count = first - second, len(first)
        mean = np.tensordot(np.where(arrangements, 1.0, -1.0), differences, 1) / count
        return [mean, (np.mean(differences**2, axis=0) - mean**2) / (count - 1)]
    values = np.concatenate([first, second])
    values -= values.mean(axis=0)
    means, variances = [], []
    for members, count in ((arrangements, len(first)), (~arrangements, len(second))):
        means.append(np.tensordot(members / count, values, 1))
        variances.append((np.tensordot(members / count, values**2, 1) - means[-1] ** 2) / (count - 1))
    return [means[0] - means[1], variances[0] + variances[1]]


class GroupTest(LinkTest):
    """A `LinkTest` of the difference between two groups of subjects. ``compare_groups`` creates these.

    `value` is the first group's mean less the second's.

    Attributes
    ----------
    statistic : ndarray
        Welch's or the paired t, shaped like `value`. Granger magnitudes and squared coherences enter it by their roots.
    by_subject : tuple of ndarray
        The measure in each of the two groups, with the subjects along the first axis.
    paired : bool
        Whether the groups are two conditions of the same subjects.
    """

    method, _contrast = "subjects", "difference in "

    def __init__(
        self,
        statistic: LinkStatistic,
        process: Process,
        first: np.ndarray,
        second: np.ndarray,
        paired: bool,
        correction: str,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Compare ``first[subject]`` with ``second[subject]``. The `process` gives the labels."""
        sizes = len(first), len(second)
        arrangements = _arrangements(sizes, paired, count, rng)
        differences = _contrast(first, second, arrangements, paired)[0]
        super().__init__(statistic, process, differences[0].copy(), differences[1:], 0)
        self.by_subject, self.paired, self.correction = (first, second), paired, correction
        self.null_hypothesis = _HYPOTHESES[paired]
        self._title = (
            f"Paired test, {sizes[0]} subjects," if paired else f"Group test, {sizes[0]} and {sizes[1]} subjects,"
        )
        first, second = statistic.judged(first), statistic.judged(second)
        t, variances = _contrast(first, second, arrangements, paired)
        # A value that all subjects share differs only by rounding.
        rounding = 1e-9 * np.abs(np.concatenate([first, second])).max(axis=0) + 1e-150
        t /= np.sqrt(np.maximum(variances, rounding**2))
        self.statistic = t[0].copy()
        self.pvalue, self.pvalue_corrected = count_extremes(np.abs(t), 0)
        if correction != "max":
            self.pvalue_corrected = adjusted(self.pvalue, correction, self.name not in UNDIRECTED)
        self._mirrors = 2 if len(arrangements) == count_arrangements(sizes, paired)[0] and sizes[0] == sizes[1] else 1

    @property
    def _least_pvalue(self) -> float:
        return self._mirrors / (1 + self.n_replicates)
