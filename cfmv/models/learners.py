"""Presets, and a uniform way to train any scikit-learn estimator."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.linear_model import LinearRegression, Ridge, RidgeCV
from sklearn.utils import get_tags

from cfmv.common import arguments
from cfmv.common.arrays import Flags, Floats, Integers, column_scale
from cfmv.models import handover
from cfmv.models.blend import BlendClassifier, BlendRegressor
from cfmv.models.covariates import encode, fill_missing
from cfmv.models.shape import Shape
from cfmv.models.smooth import SmoothLogistic, SmoothRidge

PRESETS = ("auto", "smooth", "linear", "forest", "super_learner")

Model: TypeAlias = str | BaseEstimator | None


class Predicted(NamedTuple):
    """Predictions for the test rows, any held-out ones for the training rows, and what "auto"
    chose for each target. A ridge regression is small, so its fitted `model` comes too."""

    values: Floats
    held_out: Floats | None
    chosen: list[str]
    model: Any = None


@dataclass(frozen=True, eq=False)
class Learner:
    """An unfitted estimator, with the name of the argument that it came from."""

    role: str
    estimator: BaseEstimator
    # A multi-output forest would otherwise spend its splits on the outcome with the largest unit.
    standardise: bool = False
    preset: str | None = None  # its name, unless the estimator is the user's own

    @property
    def is_linear(self) -> bool:
        straight = isinstance(self.estimator, SmoothRidge) and not self.estimator.curves
        return straight or type(self.estimator) in (LinearRegression, Ridge, RidgeCV)

    @property
    def is_least_squares(self) -> bool:
        model = self.estimator
        return type(model) is LinearRegression and model.fit_intercept and not model.positive

    @property
    def is_penalised(self) -> bool:
        """Whether this is a ridge regression, which can fit products without storing them."""
        return isinstance(self.estimator, SmoothRidge | BlendRegressor)

    def guided(self, shape: Shape | None) -> "Learner":
        """This learner with features that were learned for its fold, if it is "auto"."""
        if self.preset != "auto" or shape is None:
            return self
        return replace(self, estimator=type(self.estimator)(shape))

    def encodes(self, covariates: pd.DataFrame) -> bool:
        """Whether the estimator deals with categories itself."""
        model = self.estimator
        return handover.encodes_categories(model) or handover.takes_categories(model, covariates)

    def inputs(self, covariates: pd.DataFrame, known: Flags | slice) -> Floats | pd.DataFrame:
        """Encoded covariates, unless the estimator picks and encodes columns itself."""
        if handover.encodes_categories(self.estimator):
            return covariates
        if covariates.shape[1] and handover.takes_categories(self.estimator, covariates):
            return covariates.rename(columns=str)
        return encode(covariates, known=known)[0]

    def regress(
        self,
        inputs: Any,
        train: Integers,
        targets: Floats,
        test: Integers,
        *,
        unit: Integers | None = None,
        weight: Floats | None = None,
        fitted: Any = None,
    ) -> Predicted:
        """Predict the test rows. `targets`, `unit` and `weight` are those of the training rows.

        `fitted` is the model from an earlier call on the same training rows, if one was kept.
        """
        x_train, x_test = _split(inputs, train, test)
        centre: Floats = np.zeros(1)
        scale: Floats = np.ones(1)
        if self.standardise:
            centre, scale = targets.mean(axis=0), column_scale(targets)
            targets = (targets - centre) / scale
        models = [] if fitted is None else [fitted]
        if not models and targets.shape[1] > 1 and _is_multi_output(self.estimator):
            # The tags of a pipeline or a search can promise more than one of its steps delivers.
            with contextlib.suppress(ValueError):
                models = [self._fit(x_train, targets, unit, weight)]
        models = models or [self._fit(x_train, column, unit, weight) for column in targets.T]
        with self._blamed("predict"):
            predicted = np.column_stack([model.predict(x_test) for model in models])
        held_out = None
        # A row left out of a bag still has the rest of its unit in it.
        if unit is None and all(hasattr(model, "oob_prediction_") for model in models):
            held_out = np.column_stack([model.oob_prediction_ for model in models]) * scale + centre
        if self.standardise:
            predicted = predicted * scale + centre
        small = models[0] if self.is_penalised and len(models) == 1 else None
        return Predicted(self._finite(predicted), held_out, _chosen(models[0]), small)

    def classify(
        self,
        inputs: Any,
        train: Integers,
        arms: Integers,
        test: Integers,
        *,
        unit: Integers | None = None,
        weight: Floats | None = None,
    ) -> Predicted:
        """Each arm's probability for the test rows."""
        x_train, x_test = _split(inputs, train, test)
        model = self._fit(x_train, arms, unit, weight)
        with self._blamed("predict"):
            chances = handover.chances(model, x_test)
        return Predicted(self._finite(chances), None, _chosen(model))

    def _fit(self, x: Any, target: Any, unit: Integers | None, weight: Floats | None) -> Any:
        with self._blamed(f"be fitted to a fold of {len(x)} rows"):
            return handover.fitted(self.estimator, x, target, unit, weight)

    @contextlib.contextmanager
    def _blamed(self, task: str) -> Iterator[None]:
        try:
            yield
        # Also a category unseen in training, and a pipeline that ends in no predictor.
        except (ValueError, IndexError, AttributeError) as error:
            raise ValueError(f"{self.role} could not {task}: {error}") from error

    def _finite(self, predicted: Floats) -> Floats:
        if not np.isfinite(predicted).all():
            raise ValueError(
                f"{self.role} predicted missing or infinite values. Try a preset such as 'auto'."
            )
        return predicted


def regressor(role: str, model: Model, seed: int) -> Learner:
    """Resolve a preset's name or an estimator for a numeric target."""
    if model is None or isinstance(model, str):
        name = arguments.choice(role, "auto" if model is None else model, PRESETS)
        return Learner(role, _seeded(_preset(name)[0], seed), name == "forest", preset=name)
    _require(role, model, "predict")
    if hasattr(model, "__sklearn_tags__") and is_classifier(model):
        raise ValueError(f"{role} must be a regressor, but {type(model).__name__} is a classifier.")
    return Learner(role, _seeded(model, seed))


def classifier(role: str, model: Model, seed: int) -> Learner:
    """Resolve a preset's name or an estimator for the treatment."""
    if model is None or isinstance(model, str):
        name = arguments.choice(role, "auto" if model is None else model, PRESETS)
        return Learner(role, _seeded(_preset(name)[1], seed), preset=name)
    _require(role, model, "predict_proba")
    return Learner(role, _seeded(model, seed))


def _preset(name: str) -> tuple[BaseEstimator, BaseEstimator]:
    if name == "forest":
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        return (
            RandomForestRegressor(100, min_samples_leaf=5, max_features=0.6),
            RandomForestClassifier(100, min_samples_leaf=15),
        )
    if name == "super_learner":
        from cfmv.models.super_learner import SuperLearnerClassifier, SuperLearnerRegressor

        return SuperLearnerRegressor(), SuperLearnerClassifier()
    if name == "auto":
        return BlendRegressor(), BlendClassifier()
    return SmoothRidge(name == "smooth"), SmoothLogistic(name == "smooth")


def _chosen(model: Any) -> list[str]:
    return model.chosen_ if isinstance(model, BlendRegressor | BlendClassifier) else []


def _require(role: str, model: Any, method: str) -> None:
    if isinstance(model, type):
        raise ValueError(f"{role} is a class. Pass an instance: {model.__name__}().")
    if not all(handover.may_offer(model, name) for name in ("fit", "get_params", method)):
        raise ValueError(
            f"{role} must be a scikit-learn estimator with fit and {method}, or one of the presets "
            f"{', '.join(PRESETS)}; {type(model).__name__} is neither."
        )


def _seeded(model: BaseEstimator, seed: int) -> BaseEstimator:
    """A copy in which every random state that was left open is fixed."""
    model = clone(model)
    open_states = [
        name
        for name, value in model.get_params(deep=True).items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return model.set_params(**dict.fromkeys(open_states, seed % 2**32))


def _is_multi_output(model: BaseEstimator) -> bool:
    return hasattr(model, "__sklearn_tags__") and get_tags(model).target_tags.multi_output


def _split(inputs: Floats | pd.DataFrame, train: Integers, test: Integers) -> tuple[Any, Any]:
    if isinstance(inputs, pd.DataFrame):
        medians = inputs.iloc[train].median(numeric_only=True)
        return inputs.iloc[train].fillna(medians), inputs.iloc[test].fillna(medians)
    training = inputs[train]
    return fill_missing(training, training), fill_missing(inputs[test], training)
