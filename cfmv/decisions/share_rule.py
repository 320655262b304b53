"""Shares as a function of the covariates: one small quadratic program for each row.

A rule w(x) pays R = w(X)ᵀY. Since Var(R) is the least value of E[(R − e)²] over e, the rule with
the greatest λ E[R] − ½ Var(R) solves, at each x,

    minimise ½ wᵀ[C + (μ − e)(μ − e)ᵀ]w − λ μᵀw,    where e = E[R] under that very rule.

Only the number e links the rows. As the shares add up to 1, moving e by d changes the solution as
adding d to λ does. So the search for e keeps each row's matrix.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq

from cfmv.common.arrays import Floats, Integers, chunks, products, unpack
from cfmv.common.parallel import progress
from cfmv.estimation.eigenvalues import at_least
from cfmv.estimation.moments import Moments
from cfmv.models.nuisance import ArmModel
from cfmv.optimization.cases import Cases
from cfmv.optimization.region import Region
from cfmv.optimization.solver import Solver

# No combination of outcomes may look safer at one row than this share of its average variance.
# A fitted C(x) is least reliable at the edges of the table, where it can even be indefinite.
# It is a rule of thumb, which can cost a rule some gain but cannot bias its score.
_LEAST_VARIANCE = 0.05
# The centre e is an average. So many rows put it within 1/√4000, under 2%, of the payoffs' spread;
# with many outcomes fewer are used, so that their matrices fit in 32 MB.
_CENTRE_ROWS = 4000
_CENTRE_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each row's μ(x) and C(x), for a lottery over arms given as (chance, model) pairs."""

    arms: list[tuple[float, ArmModel]]

    @cached_property
    def mean(self) -> Floats:
        return np.sum([chance * model.mean for chance, model in self.arms], axis=0)

    def at(self, rows: Integers) -> tuple[Floats, Floats]:
        """Means of shape (rows, k) and covariances of shape (rows, k, k)."""
        mean = self.mean[rows]
        # By the law of total variance: within each arm, plus between the arms' means.
        packed = [
            chance * (model.covariances(rows) + products(model.mean[rows] - mean))
            for chance, model in self.arms
        ]
        return mean, unpack(np.sum(packed, axis=0))


@dataclass(frozen=True, eq=False)
class ShareRule:
    """What turns a forecast into shares. `root` @ `root`.T is the average C(x); `centre` is e."""

    region: Region
    tolerance: float
    root: Floats
    centre: float

    @classmethod
    def learn(
        cls, forecast: Forecast, mass: Floats, region: Region, tolerance: float
    ) -> "ShareRule":
        """The best rule for the population in which each forecast row has the given mass."""
        rows, k = np.flatnonzero(mass > 0), forecast.mean.shape[1]
        most = min(_CENTRE_ROWS, max(_CENTRE_ENTRIES // k**2, 100))
        if len(rows) > most:
            # At random, because evenly spaced rows could all fall on one hour or weekday.
            rows = np.random.default_rng(0).choice(rows, most, replace=False)
        share = mass[rows] / mass[rows].sum()
        mean, cov = forecast.at(rows)

        values, vectors = np.linalg.eigh(np.tensordot(share, cov, 1))
        scale = float(np.sqrt(np.abs(values).mean() + mean.var())) or 1.0
        root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-9 * scale**2))
        rule = cls(region, tolerance, root, float(share @ mean.mean(axis=1)))
        solver = rule._solver(mean, cov)

        @cache
        def excess(move: float) -> float:
            """E[R] − e, if e is moved by so much."""
            weights = solver.at(tolerance + move)
            return float(share @ (weights * solver.mean).sum(axis=1)) - move

        # The excess falls as e rises, so walk toward its zero in doubling steps until it is passed.
        step = 2 * excess(0.0)
        while excess(step) * step > 0:
            step *= 2
        return replace(rule, centre=rule.centre + brentq(excess, 0.0, step, xtol=1e-9 * scale))

    @property
    def ceiling(self) -> float:
        """λ + e. Above it, a higher mean adds more to the variance than it is worth."""
        return self.tolerance + self.centre

    def shares(self, forecast: Forecast) -> Floats:
        """One row of shares for each row of the forecast."""
        n, k = forecast.mean.shape
        weights = np.empty((n, k))
        parts = list(chunks(np.arange(n), k * k))
        for rows in progress(parts, len(parts), "Solving each row"):
            weights[rows] = self._solver(*forecast.at(rows)).at(self.tolerance)
        return weights

    def _solver(self, mean: Floats, cov: Floats) -> Solver:
        gap = mean - self.centre
        floored = at_least(cov, _LEAST_VARIANCE * self.root @ self.root.T)
        return Solver(self.region, Given(gap, floored + gap[:, :, None] * gap[:, None, :]))


class Given(Cases):
    """Cases whose means and covariances are at hand, for a region with no estimated constraint."""

    def __init__(self, mean: Floats, cov: Floats) -> None:
        self._mean, self._cov, self.size = mean, cov, len(mean)

    def mean(self, moments: Moments) -> Floats:
        return self._mean

    def cov(self, moments: Moments) -> Floats:
        return self._cov
