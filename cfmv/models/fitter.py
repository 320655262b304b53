"""Fit every model of a plan on the folds of one split."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmv.common import parallel
from cfmv.common.arrays import Floats, Integers, column_scale, products
from cfmv.models import blanks
from cfmv.models.conditional_covariance import Spread, fit_spread
from cfmv.models.covariates import fill_missing
from cfmv.models.folds import stratified_folds
from cfmv.models.learners import Predicted
from cfmv.models.model_inputs import Inputs
from cfmv.models.nuisance import ArmModel, Plan, Split
from cfmv.models.penalised import class_columns
from cfmv.models.sample import Sample
from cfmv.models.shape import Shape
from cfmv.models.training_rows import Rows

# Inner models see two thirds of the rows, so their residuals are nearly those of the outer ones.
_INNER_FOLDS = 3

# A model's results, one for each fold, by its role and its arm.
Results = dict[tuple[str, int], list[Any]]


class Fold(NamedTuple):
    """The rows of one fold's models, and what has been learned from the training rows so far."""

    train: Integers
    test: Integers
    shape: Shape | None = None
    mean_model: Any = None  # only with a dose, where there is one arm


class Fitter:
    """Fits one plan to one sample. Rows whose arm is -1 are predicted, but never trained on."""

    def __init__(self, sample: Sample, fold: Integers, plan: Plan, n_jobs: int | None) -> None:
        self.sample, self.plan, self.n_jobs = sample, plan, n_jobs
        self.blank = sample.blank
        self.inputs = Inputs(sample, fold, plan)

    def split(self, fold: Integers, earlier: list[Fold] | None = None) -> Split:
        """Held-out predictions for every row, reusing what `earlier` folds learned."""
        plan, sample = self.plan, self.sample
        numbers = range(fold.max() + 1)
        tests = [np.flatnonzero(fold == number) for number in numbers]
        real = sample.arm >= 0
        trains = [np.flatnonzero(real & sample.training_rows(fold, number)) for number in numbers]

        # First the features that the "auto" models share,
        if earlier is not None:
            folds = [one._replace(test=test) for one, test in zip(earlier, tests, strict=True)]
        elif self.inputs.shape is None:
            folds = list(map(Fold, trains, tests))
        else:
            searches = [partial(self._shape, train) for train in trains]
            shapes = parallel.run(searches, self.n_jobs, "Finding features")
            folds = list(map(Fold, trains, tests, shapes))

        # then the models of the treatment, of the means and of the blanks,
        done = self._fit_folds(folds, fold.min() < 0)
        chosen = tuple(
            (role, name)
            for (role, _), found in done.items()
            for one in found
            for name in one.chosen
        )
        propensity, expected_dose = plan.supplied.propensity, None
        if propensity is None:
            propensity = _gather(tests, [one.values for one in done["propensity", 0]])
            if plan.dose is not None:
                expected_dose = propensity[:, 0]
                propensity = np.ones_like(propensity)
        seen = None if self.inputs.seen is None else self._chances_seen(tests, done)

        # and last the covariances, from the means' residuals.
        learned = self._learned(folds)
        models = {}
        for arm in plan.arms:
            found = done.pop(("mean", arm), [None] * len(tests))
            models[arm] = self._arm_model(arm, fold, folds, found, learned)
        vagueness = float(np.median([one.shape.vagueness if one.shape else 0 for one in folds]))
        split = Split(fold[fold >= 0], propensity, models, chosen, seen, expected_dose, vagueness)
        if sample.dose is not None:
            # A shift asks the same models about other doses.
            means = zip(folds, found, strict=True)
            split.refits["folds"] = [
                one._replace(mean_model=mean and mean.model) for one, mean in means
            ]
        return split

    def _fit_folds(self, folds: list[Fold], separate: bool) -> Results:
        """Run each model on each fold."""
        jobs: dict[tuple[str, int], Callable[[Fold], Predicted]] = {}
        if self.inputs.propensity is not None:
            jobs["propensity", 0] = self._treatment
        for arm in self.plan.arms:
            if arm not in self.plan.supplied.mean:
                jobs["mean", arm] = partial(self._regress, arm, separate)
            if self.inputs.seen is not None:
                jobs["seen", arm] = partial(self._seen, arm)
        tasks = [partial(job, fold) for job in jobs.values() for fold in folds]
        results = iter(parallel.run(tasks, self.n_jobs, "Fitting"))
        return {key: [next(results) for _ in folds] for key in jobs}

    def _chances_seen(self, tests: list[Integers], done: Results) -> Floats:
        """Each outcome cell's chance of being seen, from the model of its row's own arm."""
        sample = self.sample
        chances = np.ones(sample.y.shape)
        for arm in self.plan.arms:
            rows = sample.arm == arm
            held_out = _gather(tests, [one.values for one in done["seen", arm]])[rows]
            seen = ~np.isnan(sample.y[rows])
            weight = sample.row_weight[rows]
            chances[rows] = blanks.as_chances(self.plan.propensity, held_out, seen, weight)
        return chances

    def _shape(self, train: Integers) -> Shape:
        sample, x = self.sample, self.inputs.shape[train]
        others = class_columns(np.eye(len(sample.levels))[sample.arm[train]])
        if self.blank is not None:
            others = np.hstack([others, self.blank[train]])
        design = sample.design(train, sample.y)
        rows = Rows.of(len(train), design.get("weight"), design.get("unit"))
        if sample.unit is not None and sample.second_unit is not None:
            rows = rows._replace(crossed=(sample.unit[train], sample.second_unit[train]))
        return Shape(fill_missing(x, x), sample.y[train], others, rows, sample.arm[train])

    def _learned(self, folds: list[Fold]) -> Floats | None:
        """The scores of each fold's shape, (n, folds, r), or zeros where no model reads them."""
        if (
            self.inputs.features is None
            or not self.plan.smooths_spread
            or self.plan.covariance.preset != "auto"
        ):
            return None
        x, modelled = self.inputs.shape, np.isin(self.sample.arm, self.plan.arms)
        learned = np.zeros((len(modelled), len(folds), 0))
        for number, (train, test, shape, _) in enumerate(folds):
            if shape is not None:
                rows = np.concatenate([train[modelled[train]], test])
                scores = shape.scores(fill_missing(x[rows], x[train]))
                if (more := scores.shape[1] - learned.shape[2]) > 0:
                    learned = np.pad(learned, [(0, 0), (0, 0), (0, more)])
                learned[rows, number, : scores.shape[1]] = scores
        return learned

    def _treatment(self, fold: Fold) -> Predicted:
        """Each arm's chance, or the expected dose."""
        sample, inputs = self.sample, self.inputs.propensity
        train, test, shape, _ = fold
        if self.plan.dose is not None and sample.dose is not None:
            design = sample.design(train, sample.dose)
            return self.plan.dose.regress(inputs, train, sample.dose[train, None], test, **design)
        design = sample.design(train, sample.arm, of_treatment=True)
        learner = self.plan.propensity.guided(shape if self.inputs.alike else None)
        return learner.classify(inputs, train, sample.arm[train], test, **design)

    def _seen(self, arm: int, fold: Fold) -> Predicted:
        assert self.blank is not None
        train, test, shape, _ = fold
        train = train[self.sample.arm[train] == arm]
        design = self.sample.design(train, self.blank)
        learner = self.plan.propensity.guided(shape if self.inputs.alike else None)
        chances = blanks.chances_of_being_seen(
            learner, self.inputs.seen, train, ~self.blank[train], test, **design
        )
        return Predicted(chances, None, [])

    def _means(self, fold: Fold) -> Predicted:
        train, test, shape, model = fold
        y, design = self.sample.y[train], self.sample.design(train, self.sample.y)
        if model is not None:
            design["fitted"] = model
        learner = self.plan.outcome.guided(shape)
        return blanks.regress_seen(learner, self.inputs.outcome, train, y, test, **design)

    def _regress(self, arm: int, separate: bool, fold: Fold) -> Predicted:
        """Predicted means, with held-out ones for the training rows where they are needed.

        The ridge smoother is too stiff to memorise a row, so under cross-fitting it reuses the
        other folds' residuals. Any other learner gets residuals from within its training rows.
        """
        train = fold.train[self.sample.arm[fold.train] == arm]
        predicted = self._means(fold._replace(train=train))
        if (
            self.plan.direct
            or arm in self.plan.supplied.spread
            or (self.plan.smooths_spread and not separate)
        ):
            return predicted._replace(held_out=None)
        if predicted.held_out is None:
            unit = None if self.sample.unit is None else pd.factorize(self.sample.unit[train])[0]
            rng = np.random.default_rng(self.plan.seed)
            inner = stratified_folds(
                self.sample.arm[train], unit if np.any(unit) else None, _INNER_FOLDS, rng
            )
            held_out = np.empty_like(self.sample.y[train])
            for number in np.unique(inner):
                out = inner == number
                held_out[out] = self._means(Fold(train[~out], train[out], fold.shape)).values
            return predicted._replace(held_out=held_out)
        return predicted

    def _arm_model(
        self,
        arm: int,
        fold: Integers,
        folds: list[Fold],
        results: list[Any],
        learned: Floats | None,
    ) -> ArmModel:
        plan, y, tests = self.plan, self.sample.y, [one.test for one in folds]
        mean = plan.supplied.mean.get(arm)
        if mean is None:
            mean = _gather(tests, [result.values for result in results])
        if arm in plan.supplied.spread:
            return ArmModel(mean, plan.supplied.spread[arm], arm in plan.supplied.uncentred)
        rows = np.flatnonzero(self.sample.arm == arm)
        inner_means = [result and result.held_out for result in results]
        if fold.min() < 0:
            rows = rows[fold[rows] < 0]
        if plan.direct:
            vectors = y[rows]
        else:
            vectors = y[rows] - (inner_means[0] if fold.min() < 0 else mean[rows])
        if self.inputs.features is not None:
            design = self.sample.design(rows, y)
            spread = fit_spread(
                self.inputs.features,
                vectors,
                rows,
                fold,
                learned=learned,
                penalise=self.plan.smooths_spread,
                **design,
            )
            return ArmModel(mean, spread, plan.direct)
        tasks = []
        for number, (one, inner) in enumerate(zip(folds, inner_means, strict=True)):
            keep = self.sample.training_rows(fold, number)[rows]
            observed = vectors[keep] if inner is None else y[rows[keep]] - inner
            tasks.append(partial(self._regress_products, one.shape, rows[keep], observed, one.test))
        entries = _gather(tests, parallel.run(tasks, self.n_jobs, "Fitting products"))
        return ArmModel(mean, Spread(entries), plan.direct)

    def _regress_products(
        self, shape: Shape | None, train: Integers, vectors: Floats, test: Integers
    ) -> Floats:
        # Standardised residuals let a learner's default settings suit any unit of Y.
        scale = (
            np.ones(vectors.shape[1]) if self.plan.direct else column_scale(np.nan_to_num(vectors))
        )
        targets = products(vectors / scale)
        learner = self.plan.covariance.guided(shape)
        design = self.sample.design(train, self.sample.y)
        predicted = blanks.regress_seen(
            learner, self.inputs.covariance, train, targets, test, **design
        )
        return predicted.values * products(scale[None])


def _gather(tests: list[Integers], parts: list[Floats]) -> Floats:
    """Put each fold's predictions back in the rows' order."""
    whole = np.empty((sum(map(len, tests)), parts[0].shape[1]))
    for test, part in zip(tests, parts, strict=True):
        whole[test] = part
    return whole
