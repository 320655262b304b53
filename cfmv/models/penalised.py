"""Ridge and logistic regression, with the held-out predictions that one fit gives almost free.

scikit-learn's own would need a fit for every penalty and every inner fold. Row weights have mean 1.
Given `fold`, a row is held out with the rest of its fold; otherwise alone.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg

from cfmv.common.arrays import Floats, Integers

# Penalties per training row, from a nearly constant fit to nearly least squares.
_PENALTIES = np.logspace(2, -5, 11)
# Penalties are a factor of five apart, and this many rows tell neighbours apart with ease.
_MAX_SCORED_ROWS = 5000
_TARGETS_AT_ONCE = 4  # Their residuals then stay in the processor's cache.
# A backstop: Newton's method on this convex loss ends within ten steps.
_NEWTON_STEPS = 50


class _Solved(NamedTuple):
    """A ridge problem in the eigenvectors V of its centred Gram matrix, XᵀWX = V diag(s) Vᵀ."""

    centre: Floats  # the features' means, (p,)
    level: Floats  # the targets' means, (k,)
    axes: Floats  # V, (p, p)
    spectrum: Floats  # s, (p,)
    projections: Floats  # VᵀXᵀWY, (p, k)

    @classmethod
    def of(cls, gram: Floats, cross: Floats, centre: Floats, level: Floats) -> "_Solved":
        spectrum, axes = np.linalg.eigh(gram)
        return cls(centre, level, axes, np.maximum(spectrum, 0), axes.T @ cross)


class RidgePath:
    """Ridge regressions of several targets on the same features, for every penalty at once."""

    def __init__(
        self,
        features: Floats,
        targets: Floats,
        weight: Floats | None = None,
        fold: Integers | None = None,
        penalties: Floats | None = None,
    ) -> None:
        n = len(features)
        self.features, self.targets, self.fold = features, targets, fold
        # Features in single precision are fitted in single precision, at half the cost.
        self.weight = (np.ones(n) if weight is None else weight).astype(features.dtype)
        self.penalties = (n * _PENALTIES if penalties is None else penalties).astype(features.dtype)
        centre = self.weight @ features / n
        level = self.weight @ targets / n
        self._folds: list[Any] = [slice(None)]
        if fold is not None:
            self._folds = [np.flatnonzero(fold == number) for number in np.unique(fold)]
        # One pass over the rows serves the whole fit, and the fit without each fold.
        self._sums = [self._summed(rows, centre, level) for rows in self._folds]
        self._gram = np.sum([sums[0] for sums in self._sums], axis=0)
        self._cross = np.sum([sums[1] for sums in self._sums], axis=0)
        self._whole = _Solved.of(self._gram, self._cross, centre, level)
        self.axes, self.spectrum = self._whole.axes, self._whole.spectrum

    @cached_property
    def errors(self) -> Floats:
        """The mean squared held-out error, by penalty and target."""
        step = -(-len(self.features) // _MAX_SCORED_ROWS)
        errors = np.zeros((len(self.penalties), self.targets.shape[1]))
        for rows, x, solved in self._parts(step):
            shrink = 1 / (solved.spectrum[:, None] + self.penalties)  # (p, penalties)
            counts = self.weight[rows, None] / self._room(rows, x, shrink) ** 2
            centred = (self.targets[rows] - solved.level).T
            # One product serves all the penalties, for a few targets at a time.
            for start in range(0, len(centred), _TARGETS_AT_ONCE):
                some = slice(start, start + _TARGETS_AT_ONCE)
                slopes = shrink.T[:, None] * solved.projections.T[some]  # (penalties, targets, p)
                fitted = self._fitted(x, solved, slopes.reshape(-1, len(shrink)))
                residuals = fitted.reshape(*slopes.shape[:2], -1)
                residuals -= centred[some]
                residuals *= residuals
                errors[:, some] += (residuals @ counts.T[:, :, None])[:, :, 0]
        return errors / len(self.features[::step])

    @property
    def best_penalties(self) -> Floats:
        """Each target's penalty of least held-out error."""
        return self.penalties[self.errors.argmin(axis=0)]

    def shared_penalty(self) -> tuple[float, float]:
        """The one penalty that is best for all targets together, and its error."""
        total = self.errors.sum(axis=1)
        return float(self.penalties[total.argmin()]), float(total.min())

    def freedom(self, penalty: float) -> float:
        """The effective number of coefficients at a penalty: Σ s / (s + λ)."""
        return (self.spectrum / (self.spectrum + penalty)).sum()

    def coefficients(self, penalty: Floats | float) -> Floats:
        """The slopes, (p, k), for one penalty or one per target."""
        whole = self._whole
        return whole.axes @ (whole.projections / (whole.spectrum[:, None] + penalty))

    def intercept(self, coefficients: Floats) -> Floats:
        """The constant that goes with some slopes."""
        return self._whole.level - self._whole.centre @ coefficients

    def held_out(self, penalty: Floats | float) -> Floats:
        """Each row's prediction from the fit without it, (n, k)."""
        predicted = np.empty_like(self.targets)
        for rows, x, solved in self._parts(1):
            shrink = 1 / (solved.spectrum[:, None] + penalty)  # (p, k), or (p, 1)
            fitted = self._fitted(x, solved, (shrink * solved.projections).T).T
            residuals = self.targets[rows] - solved.level - fitted
            predicted[rows] = self.targets[rows] - residuals / self._room(rows, x, shrink)
        return predicted

    def _fitted(self, x: Floats, solved: _Solved, slopes: Floats) -> Floats:
        """Centred predictions, (m, rows), from m sets of slopes on a fit's axes."""
        return (slopes if self.fold is None else slopes @ solved.axes.T) @ x.T

    def _room(self, rows: Any, scores: Floats, shrink: Floats) -> Floats:
        """What turns a residual into a held-out one: 1 − leverage, unless its fold was left out."""
        if self.fold is not None:
            return np.ones((1, shrink.shape[1]))
        leverage = self.weight[rows, None] * (1 / len(self.features) + scores**2 @ shrink)
        return np.maximum(1 - leverage, 1e-12)

    def _parts(self, step: int) -> Iterator[tuple[Any, Floats, _Solved]]:
        """Some rows, their centred features, and the fit that predicts them.

        Only leverages need the features on the fit's axes. With folds it is cheaper to turn slopes.
        """
        if self.fold is None:
            yield slice(None, None, step), self._scores[::step], self._whole
            return
        for members, solved in zip(self._folds, self._without_folds, strict=True):
            rows = members[members % step == 0]
            yield rows, self.features[rows] - solved.centre, solved

    @cached_property
    def _scores(self) -> Floats:
        scores = self.features @ self._whole.axes
        scores -= self._whole.centre @ self._whole.axes
        return scores

    @cached_property
    def _without_folds(self) -> list[_Solved]:
        whole, solved = self._whole, []
        for rows, (gram, cross, x_sum, y_sum) in zip(self._folds, self._sums, strict=True):
            # Everything is centred, so the other folds' sums are minus this fold's.
            mass = max(np.delete(self.weight, rows).sum(), 1e-12)
            x_shift, y_shift = -x_sum / mass, -y_sum / mass
            gram = self._gram - gram - mass * np.outer(x_shift, x_shift)
            cross = self._cross - cross - mass * np.outer(x_shift, y_shift)
            solved.append(_Solved.of(gram, cross, whole.centre + x_shift, whole.level + y_shift))
        return solved

    def _summed(self, rows: Any, centre: Floats, level: Floats) -> tuple[Any, ...]:
        """XᵀWX, XᵀWY and the weighted sums of X and Y, over some rows and after centring."""
        root = np.sqrt(self.weight[rows])
        x, y = self.features[rows] - centre, (self.targets[rows] - level) * root[:, None]
        if (root != 1).any():
            x *= root[:, None]
        return x.T @ x, x.T @ y, root @ x, root @ y


def convex_weights(errors: Floats) -> Floats:
    """The blend of some models, with errors (n, models), that has the least squared error."""
    # A penalty on the sum changes only the length of the minimiser, not its direction.
    scaled = errors / (np.linalg.norm(errors) or 1.0)
    system = np.vstack([scaled, np.ones(errors.shape[1])])
    weights = nnls(system, np.r_[np.zeros(len(errors)), 1.0])[0]
    return weights / weights.sum()


def class_columns(events: Floats) -> Floats:
    """The columns that need a model: one for each class, but of two only the second."""
    return events[:, 1:] if events.shape[1] == 2 else events


def log_chances(log_odds: Floats) -> Floats:
    """Every class's log probability, from the log odds of the `class_columns`."""
    by_class = np.ascontiguousarray(log_odds.T)  # NumPy is slow along a short last axis.
    if len(by_class) == 1:
        return (np.minimum(by_class * [[-1], [1]], 0) - np.log1p(np.exp(-np.abs(by_class)))).T
    shifted = by_class - by_class.max(axis=0)
    return (shifted - np.log(np.exp(shifted).sum(axis=0))).T


def log_losses(log_odds: Floats, events: Floats) -> Floats:
    """Minus the log probability of each row's own class."""
    return -np.einsum("nc,nc->n", events, log_chances(log_odds))


def logistic_penalty(path: RidgePath, events: Floats) -> float:
    """A penalty for `Logistic`, from the ridge regression of the classes' indicators.

    Near a constant fit the two are the same, with the penalty scaled by the indicators' variance.
    """
    shares = path.weight @ events / len(events)
    return path.shared_penalty()[0] * float((shares * (1 - shares)).mean())


class Logistic:
    """Multinomial logistic regression with a ridge penalty for each feature, by Newton's method.

    `events` has an indicator for each class. The cost is linear in the number of classes, because
    the Hessian of all classes together is never formed.
    """

    def __init__(
        self, features: Floats, events: Floats, weight: Floats, penalty: Floats | float
    ) -> None:
        self.centre = weight @ features / len(features)
        self.penalty = np.r_[1e-8, np.broadcast_to(penalty, features.shape[1])][:, None]
        design, observed = self._design(features), class_columns(events).T.copy()
        self.coefficients = np.zeros((design.shape[1], len(observed)))
        log_shares = np.log(np.maximum(weight @ events, 1e-12))
        self.coefficients[0] = class_columns(log_shares[None] - log_shares[0])
        gram, counts = _gram(design, weight), events * weight[:, None]

        def objective(coefficients: Floats) -> tuple[float, Floats]:
            """The penalised loss, and the rows' log chances."""
            logs = log_chances((coefficients.T @ design.T).T)
            ridge = (self.penalty * coefficients**2).sum() / 2
            return float(ridge - np.einsum("nc,nc", counts, logs)), logs

        lowest, logs = objective(self.coefficients)
        for done in range(_NEWTON_STEPS):
            chances = np.exp(class_columns(logs).T)
            step = self._newton_step(design, gram, chances, observed, weight, constant=not done)
            while (tried := objective(self.coefficients - step))[0] > lowest + 1e-9 * len(design):
                step = step / 2
            self.coefficients = self.coefficients - step
            if lowest - tried[0] < 1e-7 * len(design):
                break
            lowest, logs = tried

    def log_odds(self, features: Floats) -> Floats:
        """The log odds of the `class_columns`."""
        slopes = self.coefficients[1:]
        return features @ slopes + (self.coefficients[0] - self.centre @ slopes)

    def probabilities(self, features: Floats) -> Floats:
        """Each class's probability, of shape (n, classes)."""
        return np.exp(log_chances(self.log_odds(features)))

    def held_out(
        self, features: Floats, events: Floats, weight: Floats, fold: Integers | None
    ) -> Floats:
        """Each row's log odds after one Newton step, class by class, toward the fit without it.

        The step is (H − H_out)⁻¹ Xᵀ_out (weight × residual), for the penalised Hessian H.
        """
        design, log_odds = self._design(features), self.log_odds(features)
        chances = class_columns(np.exp(log_chances(log_odds)))
        pulls = weight[:, None] * (class_columns(events) - chances)
        # Each of c classes would otherwise make the whole of a move that the others share.
        pulls *= 1 if chances.shape[1] == 1 else 1 - 1 / chances.shape[1]
        curvatures = weight[:, None] * chances * (1 - chances)
        ridge = np.diag(self.penalty[:, 0])
        if fold is None:
            for own, pull, curvature in zip(log_odds.T, pulls.T, curvatures.T, strict=True):
                inverse = np.linalg.inv(_gram(design, curvature) + ridge)
                reach = np.einsum("np,np->n", design @ inverse, design)
                own -= reach * pull / np.maximum(1 - reach * curvature, 1e-12)
            return log_odds
        folds = [(fold == number, design[fold == number]) for number in np.unique(fold)]
        for own, pull, curvature in zip(log_odds.T, pulls.T, curvatures.T, strict=True):
            parts = [_gram(x, curvature[out]) for out, x in folds]
            hessian = sum(parts, ridge)
            for (out, x), part in zip(folds, parts, strict=True):
                own[out] -= x @ np.linalg.solve(hessian - part, pull[out] @ x)
        return log_odds

    def _design(self, features: Floats) -> Floats:
        design = np.ones((len(features), features.shape[1] + 1))
        np.subtract(features, self.centre, out=design[:, 1:])
        return design

    def _newton_step(
        self,
        design: Floats,
        gram: Floats,
        chances: Floats,
        observed: Floats,
        weight: Floats,
        *,
        constant: bool,
    ) -> Floats:
        """`gram` is XᵀWX. `chances` and `observed` are (c, n); the chances start out `constant`."""
        weighted, ridge = weight * chances, np.diag(self.penalty[:, 0])
        gradient = ((weighted - weight * observed) @ design).T + self.penalty * self.coefficients
        if len(chances) == 1:
            curvature = weighted[0] * (1 - chances[0])
            hessian = (
                curvature.sum() / weight.sum() * gram if constant else _gram(design, curvature)
            )
            return np.linalg.solve(hessian + ridge, gradient)
        # A row's Hessian in its log odds is diag(π) − ππᵀ. Were every row's the average one, the
        # whole would fall into a block for each of its axes.
        average = (np.diag(weighted.sum(axis=1)) - weighted @ chances.T) / weight.sum()
        sizes, axes = np.linalg.eigh(average)
        inverses = np.linalg.inv(np.maximum(sizes, 0)[:, None, None] * gram + ridge)

        def hessian_times(flat: Floats) -> Floats:
            step = flat.reshape(gradient.shape)
            change = step.T @ design.T
            change -= np.einsum("cn,cn->n", chances, change)
            return (((weighted * change) @ design).T + self.penalty * step).ravel()

        def blocks_solve(flat: Floats) -> Floats:
            turned = (flat.reshape(gradient.shape) @ axes).T[:, :, None]
            return (axes @ (inverses @ turned)[:, :, 0]).T.ravel()

        # Conjugate gradients, preconditioned by the blocks. The next step mends what 1% leaves.
        shape = gradient.size, gradient.size
        whole = LinearOperator(shape, hessian_times, dtype=float)
        guide = LinearOperator(shape, blocks_solve, dtype=float)
        step = cg(whole, gradient.ravel(), rtol=0.01, maxiter=_NEWTON_STEPS, M=guide)[0]
        return step.reshape(gradient.shape)


def _gram(design: Floats, weight: Floats) -> Floats:
    """XᵀWX. NumPy halves the work of a matrix times its own transpose."""
    scaled = design * np.sqrt(weight)[:, None]
    return scaled.T @ scaled
