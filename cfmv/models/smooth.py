"""The presets "smooth" and "linear": penalised lines, or lines with fixed curves and products.

Each fits its candidate features over a range of penalties, and keeps the set that predicts
held-out rows best. Rows of one cluster or block are held out together.
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin

from cfmv.common.arrays import Floats
from cfmv.models.basis import Basis
from cfmv.models.penalised import Logistic, RidgePath, class_columns, log_losses, logistic_penalty
from cfmv.models.training_rows import Rows

# Akaike's criterion has 1. That admits curves by chance in a quarter of samples of a hundred rows,
# and a curved propensity that is wrong gives some row an enormous weight.
_COST_OF_FREEDOM = 1.5


class _Smooth(BaseEstimator):
    def __init__(self, curves: bool = True) -> None:
        self.curves = curves

    def _features(self, X: Any) -> Floats:
        return self.basis_(np.asarray(X, dtype=float))

    def _candidates(self, X: Any, rows: Rows) -> list[Floats]:
        """Fix the basis. Return the lines, and then the lines with any curves."""
        self.basis_ = Basis(np.asarray(X, dtype=float)[rows.weight > 0], self.curves)
        features = self._features(X)
        return [features[:, :size] for size in self.basis_.sizes(features)]


class SmoothRidge(MultiOutputMixin, RegressorMixin, _Smooth):
    """Ridge regression whose shape and penalty are chosen per outcome by held-out error."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        y = np.asarray(y, dtype=float)
        targets, self.shape_ = y.reshape(len(y), -1), y.shape[1:]
        rows = Rows.of(len(y), sample_weight, groups)
        candidates = self._candidates(X, rows)
        self.coef_ = np.zeros((candidates[-1].shape[1], targets.shape[1]))
        lowest = np.full(targets.shape[1], np.inf)
        for features in candidates:
            path = RidgePath(features, targets, rows.weight, rows.folds())
            errors = path.errors.min(axis=0)
            better = errors < lowest
            slopes = path.coefficients(path.best_penalties)
            self.coef_[: len(slopes), better] = slopes[:, better]
            lowest = np.minimum(errors, lowest)
        self.intercept_ = path.intercept(self.coef_)
        return self

    def predict(self, X: Any) -> Floats:
        predicted = self._features(X) @ self.coef_ + self.intercept_
        return predicted.reshape(len(predicted), *self.shape_)


class SmoothLogistic(ClassifierMixin, _Smooth):
    """Logistic regression on the same candidates.

    A wrong bend in a propensity costs more than one in a mean, so curves must win clearly: by
    penalised likelihood or, where rows come in groups, by a standard error of held-out loss.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        self.classes_, codes = np.unique(y, return_inverse=True)
        events = np.eye(len(self.classes_))[codes]
        rows = Rows.of(len(codes), sample_weight, groups)
        weight, fold = rows.weight, rows.folds(codes)
        lowest, least_error = None, np.inf
        for features in self._candidates(X, rows):
            path = RidgePath(features, class_columns(events), weight, fold)
            penalty, error = path.shared_penalty()
            if fold is not None and error > least_error:
                # In 246 simulated tables where curves lost so, they went on to win just once.
                break
            least_error = error
            model = Logistic(features, events, weight, logistic_penalty(path, events))
            if fold is None:
                freedom = (events.shape[1] - 1) * path.freedom(penalty)
                loss = weight @ log_losses(model.log_odds(features), events)
                losses = np.array([loss + _COST_OF_FREEDOM * freedom])
                margin = 0.0
            else:
                losses = weight * log_losses(model.held_out(features, events, weight, fold), events)
                margin = 0.0 if lowest is None else float(np.linalg.norm(lowest - losses))
            if lowest is None or (lowest - losses).sum() > margin:
                lowest, self.model_, self.size_ = losses, model, features.shape[1]
        return self

    def predict_proba(self, X: Any) -> Floats:
        return self.model_.probabilities(self._features(X)[:, : self.size_])

    def predict(self, X: Any) -> Any:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
