"""Algorithm 1's exact distribution over open sets, by recursion over its states."""

from collections import Counter
from fractions import Fraction
from functools import cache
from itertools import product
from math import prod

import numpy as np
from scipy import stats


def distribution(distances, y, *, choose_again=True, ties=1):
    """The chance of each open set, as a tuple of booleans.

    The options give wrong versions: never choosing an open facility, or ties in reverse order.
    """
    size = range(len(y))
    orders = [sorted(size, key=lambda j: (j != i, distances[i][j], ties * j)) for i in size]

    def weight(mass, source, target):
        nearer = orders[target][: orders[target].index(source)]
        return min(max(1 - sum(mass[j] for j in nearer), 0), mass[source])

    @cache
    def ends(mass):
        fractional = [i for i in size if 0 < mass[i] < 1]
        if not fractional:
            return {tuple(value == 1 for value in mass): 1.0}
        sources = [i for i in size if mass[i] > 0]
        rates = Counter()
        for source in sources if choose_again else fractional:
            odds = {i: weight(mass, source, i) / mass[source] for i in fractional if i != source}
            fates = [[(i, 0, p), (i, mass[i], 1 - p)] for i, p in odds.items()]
            for fate in product(*([side for side in sides if side[2]] for sides in fates)):
                changes = {i: value for i, value, _ in fate} | {source: 1}
                after = tuple(changes.get(i, mass[i]) for i in size)
                rates[after] += float(mass[source] * prod(p for *_, p in fate))
        del rates[mass]
        result, total = Counter(), rates.total()
        for after, rate in rates.items():
            for end, chance in ends(after).items():
                result[end] += chance * rate / total
        return result

    return ends(tuple(Fraction(value).limit_denominator(10**6) for value in y))


def discrepancy(opened, chances):
    """How far the rows of `opened` are from `chances`: a chi-squared test, in standard errors."""
    powers = 1 << np.arange(opened.shape[1])
    seen = np.bincount(opened @ powers, minlength=2 * powers[-1])
    expected = np.zeros(len(seen))
    expected[np.array(list(chances)) @ powers] = len(opened) * np.array(list(chances.values()))
    if seen[expected == 0].any():
        return np.inf
    seen, expected = seen[expected > 0], expected[expected > 0]
    return stats.norm.isf(stats.chisquare(seen, expected).pvalue)


def client_means(costs, chances):
    """Each client's expected cost."""
    return sum(chance * costs[:, list(end)].min(axis=1) for end, chance in chances.items())
