"""How far a scenario's moments are shrunk toward outside ones: the observed, or a user's target.

Let f and g be the errors of the scenario's and the outside estimate, and d the gap between the
two estimates. Moving a share ρ of the way gives the least expected squared error at

    ρ = E[f · (f − g)] / E|d|²,

which is the noise that moving removes, over the squared gap. The influence values estimate the
numerator, and the gap that is seen estimates the denominator. A user's target counts as g = 0.

Lengths are measured after whitening, so that every allocation has variance 1. An error then counts
by what it costs an optimiser, and the units of the outcomes do not matter.
"""

from collections.abc import Iterable, Iterator
from itertools import starmap, zip_longest
from typing import Any

import numpy as np

from cfmv.common.arrays import Flags, Floats, unpack
from cfmv.estimation.eigenvalues import roots
from cfmv.estimation.shrinkage import noise_share
from cfmv.models.units import Grouping, combine
from cfmv.scenarios.influence import Estimate

# A mean and a covariance, or stacks of their draws.
Pair = tuple[Floats, Floats]


def cov_share(own: Estimate, other: Estimate | None, gap: Floats, ends: Pair) -> float:
    """ρ for the covariance. `ends` are the scenario's calibrated one, and the outside one."""
    # Whitening needs the covariance that is being estimated. The scenario's own makes the gap look
    # large wherever it happens to be too low, so a first round only finds a better one.
    start, goal = ends
    share = 0.0
    for _ in range(2):
        whiten = _whitener(start + share * (goal - start), own.risky)
        errors = [
            zip_longest(*(_whitened(one, grouping, whiten) for one in (own, other)), fillvalue=0.0)
            for grouping in own.groupings
        ]
        share = _share(errors, whiten @ gap @ whiten.T)
    return share


def mean_share(own: Estimate, other: Estimate, cov: Floats) -> float:
    """ρ for the mean, whitened by the best covariance at hand."""
    whiten = _whitener(cov, own.risky)
    f, g = (one.mean_influence() @ whiten.T for one in (own, other))
    errors = [[(grouping.sums(f), grouping.sums(g))] for grouping in own.groupings]
    return _share(errors, whiten @ (own.mean - other.mean))


def _whitened(estimate: Estimate | None, grouping: Grouping, whiten: Floats) -> Iterator[Floats]:
    """Units' influence on W Σ Wᵀ, a few at a time, so that nothing has the shape (n, k, k)."""
    for _, part in estimate.cov_influence_by_unit(grouping) if estimate else ():
        yield whiten @ unpack(part) @ whiten.T


def _whitener(cov: Floats, risky: Flags) -> Floats:
    """W with W cov Wᵀ = I. It has the shape (risky outcomes, k), and ignores cash."""
    whiten = np.zeros((risky.sum(), len(risky)))
    whiten[:, risky] = roots(cov[np.ix_(risky, risky)])[1]
    return whiten


def _share(errors: Iterable[Iterable[Any]], gap: Floats) -> float:
    """ρ from the whitened gap and, for each grouping, batches of its units' influence f and g."""

    def squares(f: Floats, g: Floats) -> Floats:
        parts = np.broadcast_arrays(f, f - g, g)
        return np.array([np.einsum("u...,u...->...", one, one) for one in parts])

    of_f, of_gap, of_g = combine([np.asarray(sum(starmap(squares, pairs))) for pairs in errors])
    # f · (f − g) = (f² + (f − g)² − g²) / 2
    return noise_share(float((of_f + of_gap - of_g).sum()) / 2, gap, np.eye(len(gap)))


def blend(own: Pair, observed: Pair, on_mean: float, on_cov: float, risky: Flags) -> Pair:
    """Move the mean and the covariance by these shares of the way. Cash borrows nothing."""
    mean, cov = own
    observed_mean, observed_cov = observed
    mean = mean + on_mean * risky * (observed_mean - mean)
    cov = cov + on_cov * np.outer(risky, risky) * (observed_cov - cov)
    return mean, cov
