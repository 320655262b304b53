"""Features made from the covariates alone: tamed columns, curves and products."""

import numpy as np
from scipy.special import ndtri

from cfmv.common.arrays import Floats, column_scale

# Limits on cost: ten columns have 45 products, and forty have 280 squares and bumps.
_MAX_INTERACTING = 10
_MAX_CURVED = 40
# Six bumps follow about as many turns as a spline with knots at the quartiles.
_BUMP_QUANTILES = np.linspace(0.05, 0.95, 6)
# Curves enter at half the scale of lines, so the penalty removes them first.
_CURVE_SCALE = 0.5
# A normal column has a kurtosis of 3, an exponential one 9.
_WILD_KURTOSIS = 6
# Ranks are interpolated between these quantiles, which keeps normal scores within ±2.8.
_RANK_LEVELS = (np.arange(200) + 0.5) / 200
# How far a line is followed beyond the training rows, as a share of their range.
_REACH = 0.5


def distinct_values(x: Floats) -> Floats:
    """How many different values each column takes."""
    return 1 + (np.diff(np.sort(x, axis=0), axis=0) > 0).sum(axis=0)


def line_scale(x: Floats) -> Floats:
    """Standard deviations, except half the gap for a column of two values.

    Standardising the indicator of a rare category would free its few rows from the penalty.
    """
    low, high = x.min(axis=0), x.max(axis=0)
    two_valued = ((x == low) | (x == high)).all(axis=0) & (low < high)
    return np.where(two_valued, (high - low) / 2, column_scale(x))


class Tamer:
    """Puts columns on one scale, on which no cell, however wrong, lies far from the others."""

    def __init__(self, x: Floats) -> None:
        self.centre, self.scale = x.mean(axis=0), line_scale(x)
        z = (x - self.centre) / self.scale
        reach = _REACH * np.ptp(z, axis=0)
        self.low, self.high = z.min(axis=0) - reach, z.max(axis=0) + reach
        # For each skewed or heavy-tailed column: some of its values, and their normal scores.
        self.ranked: dict[int, tuple[Floats, Floats]] = {}
        squares = z**2
        kurtosis = (squares**2).mean(axis=0) / np.maximum(squares.mean(axis=0), 1e-12) ** 2
        for column in np.flatnonzero(kurtosis > _WILD_KURTOSIS).tolist():
            values = x[:, column]
            knots, tie = np.unique(np.quantile(values, _RANK_LEVELS), return_inverse=True)
            if len(knots) > 2:
                scores = np.bincount(tie, ndtri(_RANK_LEVELS)) / np.bincount(tie)
                self.ranked[column] = knots, scores

    def lines(self, x: Floats) -> Floats:
        """Scaled columns, held at a fence a little beyond the training range."""
        return np.clip((x - self.centre) / self.scale, self.low, self.high)

    def __call__(self, x: Floats) -> Floats:
        """The same, with the normal scores of its ranks in place of each wild column."""
        z = self.lines(x)
        for column, (knots, scores) in self.ranked.items():
            z[:, column] = np.interp(x[:, column], knots, scores)
        return z

    def both(self, x: Floats) -> Floats:
        """The tamed columns, followed by the wild ones as they were."""
        return np.hstack([self(x), self.lines(x)[:, list(self.ranked)]])


class Basis:
    """Scaled covariates, followed by their products and by bumps along each one."""

    def __init__(self, x: Floats, curves: bool, *, scaled: bool = False) -> None:
        self.centre, self.scale = x.mean(axis=0), 1.0 if scaled else column_scale(x)
        self.lines = x.shape[1]
        z = (x - self.centre) / self.scale
        self.low, self.high = z.min(axis=0), z.max(axis=0)
        distinct = distinct_values(z) if curves else np.zeros(self.lines)
        self.curved = np.flatnonzero(distinct > 2)[:_MAX_CURVED]
        varying = np.flatnonzero(distinct > 1)
        if len(varying) > _MAX_INTERACTING:
            varying = self.curved if len(self.curved) <= _MAX_INTERACTING else varying[:0]
        first, second = np.triu_indices(len(varying), 1)
        self.first = np.concatenate([self.curved, varying[first]])
        self.second = np.concatenate([self.curved, varying[second]])
        self.knots = np.zeros((len(_BUMP_QUANTILES), 0))
        if len(self.curved):
            self.knots = np.quantile(z[:, self.curved], _BUMP_QUANTILES, axis=0)
        self.width = np.maximum(np.ptp(self.knots, axis=0) / (len(self.knots) - 1), 0.25)

    def __call__(self, x: Floats) -> Floats:
        z = (x - self.centre) / self.scale
        if not len(self.first):
            return z
        # Curves go flat beyond the training range, where a square would run away.
        # Each feature is built as a row, since NumPy is slow along a short last axis.
        held = np.clip(z.T.copy(), self.low[:, None], self.high[:, None])
        curved, width = held[self.curved], self.width[:, None]
        bumps = [np.exp(-0.5 * ((curved - at[:, None]) / width) ** 2) for at in self.knots]
        return np.vstack([z.T, _CURVE_SCALE * held[self.first] * held[self.second], *bumps]).T

    def sizes(self, features: Floats) -> list[int]:
        """The candidate models, each as a number of leading features."""
        return sorted({self.lines, features.shape[1]})
