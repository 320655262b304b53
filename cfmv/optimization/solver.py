"""Minimise ½ wᵀΣw − λ (mᵀw − cost) in a region, for each of a batch of cases.

DAQP solves the quadratic program, and a cap on risk is one more root to find. Whatever is not a
quadratic program, or defeats DAQP, goes to the general convex solver.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import elementwise

from cfmv.common.arrays import Floats, Integers
from cfmv.common.parallel import progress
from cfmv.optimization import qp
from cfmv.optimization.cases import Cases
from cfmv.optimization.constraints import MaxRisk
from cfmv.optimization.convex import LEAST_MARGIN, ConvexRegion
from cfmv.optimization.region import Region

# A cap is met to about the precision of a risk, which is a sum of k² products.
_ROOT_PRECISION = {"fatol": 1e-12, "xrtol": 1e-13}
# A call costs about as much as problems with this many entries of Σ, so smaller ones go several λ
# at a time. It changes no answer.
_BATCH_ENTRIES = 2000


class Solver:
    """A region's problems, one for each case, which can be solved at any λ."""

    def __init__(self, region: Region, cases: Cases) -> None:
        self.region, self.cases = region, cases
        self.mean = cases.mean(region.moments)
        self.cov = cases.cov(region.moments)
        self.problems = np.arange(cases.size)
        self._convex = ConvexRegion([region], cases)
        self._risk_caps = [cap for cap in region.caps.values() if isinstance(cap, MaxRisk)]
        # The λ at which each problem reaches a cap on total risk, once that is known.
        self._ceiling = np.full(cases.size, np.inf)
        if qp.is_quadratic(region):
            self._programs = qp.Programs(region, self.mean, self.cov, self._convex.rows)
            if cases.drawn and region.sources:
                self._widen_unmet_limits()

    def at(self, tolerance: float) -> Floats:
        """Every problem's shares at one λ, of shape (cases, k)."""
        return self.solve(np.full(self.cases.size, tolerance), self.problems)

    def path(self, tolerances: Floats) -> Floats:
        """Every problem's shares at each λ, of shape (cases, λ, k)."""
        distinct, places = np.unique(tolerances, return_inverse=True)
        size = max(_BATCH_ENTRIES // self.cov.size, 1)
        batches = np.split(distinct, range(size, len(distinct), size))
        weights = [
            self.solve(np.repeat(some, self.cases.size), np.tile(self.problems, len(some)))
            for some in progress(batches, len(batches), "Solving")
        ]
        return np.vstack(weights).reshape(len(distinct), *self.mean.shape).swapaxes(0, 1)[:, places]

    def solve(self, tolerances: Floats, problems: Integers) -> Floats:
        """Some problems' shares, each at its own λ."""
        weights = np.full(self.mean[problems].shape, np.nan)
        if qp.is_quadratic(self.region):
            weights = self._within_caps(np.minimum(tolerances, self._ceiling[problems]), problems)
        unsolved = np.flatnonzero(np.isnan(weights).any(axis=1))
        for place in progress(unsolved, len(unsolved), "Solving"):
            weights[place] = self._solve_convex(tolerances[place], problems[place])
        return weights

    def _within_caps(self, tolerances: Floats, problems: Integers) -> Floats:
        """The shares where at most one cap on risk binds, and NaN elsewhere."""
        weights = self._programs.solve(tolerances, problems)
        for cap in self._risk_caps:
            over = self._excess(cap, weights, problems) > _ROOT_PRECISION["fatol"]
            if over.any():
                weights[over] = self._at_cap(cap, tolerances[over], problems[over])
        if len(self._risk_caps) > 1:
            for cap in self._risk_caps:
                weights[self._excess(cap, weights, problems) > LEAST_MARGIN] = np.nan
        return weights

    def _excess(self, cap: MaxRisk, weights: Floats, problems: Integers) -> Floats:
        """How far shares exceed a cap, in typical risks."""
        unit = self.region.risk_unit * self.region.size
        return (cap.amount(weights, self.cov[problems]) - cap.limit) / unit

    def _at_cap(self, cap: MaxRisk, tolerances: Floats, problems: Integers) -> Floats:
        """The best shares whose risk against the benchmark b is at its limit.

        Add ν/2 (w − b)ᵀΣ(w − b) to the objective, and divide by 1 + ν. With θ = 1 / (1 + ν), that
        is the plain problem at θλ, with the variance taken around (1 − θ) b. The capped risk
        rises with θ, so one root between 0 and 1 finds it. Its square is piecewise linear in θ²,
        so a search in those terms soon lands on the root exactly.
        """
        unit = self.region.risk_unit * self.region.size

        def shares(theta: Floats, places: Integers) -> Floats:
            anchors = None if cap.benchmark is None else np.outer(1 - theta, cap.benchmark)
            return self._programs.solve(theta * tolerances[places], problems[places], anchors)

        def gap(theta_squared: Floats, places: Integers) -> Floats:
            risk = cap.amount(shares(np.sqrt(theta_squared), places), self.cov[problems[places]])
            return (risk**2 - cap.limit**2) / (unit * max(2 * cap.limit, LEAST_MARGIN * unit))

        places = np.arange(len(problems))
        ends = np.zeros(len(places)), np.ones(len(places))
        root = elementwise.find_root(gap, ends, args=(places,), tolerances=_ROOT_PRECISION)
        theta = np.sqrt(np.where(root.success, root.x, 0.0))
        weights = shares(theta, places)

        # There is no root if even the least risk is too much, and a draw then takes that least
        # risk. Any other failure is left to the convex solver.
        unmet = ~root.success & (self._excess(cap, weights, problems) > 0) & self.cases.drawn
        self._convex.flag_loosened(problems[unmet])
        weights[~root.success & ~unmet] = np.nan
        if cap.benchmark is None and len(self._risk_caps) == 1:
            self._ceiling[problems[root.success]] = (theta * tolerances)[root.success]
        return weights

    def _solve_convex(self, tolerance: float, problem: int) -> Floats:
        [hessian], [slope], [unit] = qp.scaled_objective(self.mean[[problem]], self.cov[[problem]])
        price = tolerance * self._convex.with_cost(slope, 1 / unit)
        # A large λ would otherwise swamp the solver's tolerances.
        scale = 1 + np.abs(price).max() / self.region.size
        return self._convex.minimise(problem, price / scale, [], hessian / scale)[0]

    def _widen_unmet_limits(self) -> None:
        """Do once, for the quadratic programs, what the convex solver would do at every λ."""
        slack = np.zeros(self.cases.size)
        unmet = np.isnan(self._programs.solve(slack, self.problems)).any(axis=1)
        if not unmet.any():
            return
        for problem in self.problems[unmet]:
            slack[problem] = (self._convex.least_slack(problem) or 0.0) + LEAST_MARGIN
        self._convex.flag_loosened(self.problems[slack > 2 * LEAST_MARGIN])
        give = np.outer(slack * self.region.size, self.region.estimated)
        rows = self._convex.rows
        widened = replace(rows, lower=rows.lower - give, upper=rows.upper + give)
        self._programs = qp.Programs(self.region, self.mean, self.cov, widened)
