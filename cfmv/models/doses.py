"""The models behind a change of every row's dose, fitted on the folds of the original fit."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cfmv.common import parallel
from cfmv.common.arrays import Floats, Integers
from cfmv.models.fitter import Fitter
from cfmv.models.learners import classifier
from cfmv.models.nuisance import ArmModel, CrossFit, Split
from cfmv.models.predictions import Supplied
from cfmv.models.sample import Sample


def outcome_models(fit: CrossFit, split: Split, new_dose: Floats) -> tuple[ArmModel, ArmModel]:
    """Held-out predictions of the outcomes at each row's own dose, and at its new one."""
    n = len(new_dose)
    # The copies at the new dose have no arm, so they are predicted but never trained on.
    stacked = replace(_stacked(fit.sample, new_dose), arm=np.repeat([0, -1], n))
    if fit.sample.unit is None:
        stacked = replace(stacked, unit=None)
    plan = replace(fit.plan, supplied=Supplied(propensity=np.ones((2 * n, 1))))
    fold = np.tile(split.fold, 2)
    model = Fitter(stacked, fold, plan, None).split(fold, split.refits.get("folds")).models[0]
    return model.take(slice(n)), model.take(slice(n, None))


def density_ratio(fit: CrossFit, split: Split, new_dose: Floats) -> Floats:
    """How much likelier each row's own dose is after the change than before, given covariates.

    Stack the table on a copy with the new doses, and train a classifier to tell the two apart. By
    Bayes' rule its odds are the ratio of the two densities, whatever their shape. It also sees how
    far each dose lies from the one expected, on which the odds mostly depend.
    """
    sample, learner, n = fit.sample, fit.plan.propensity, len(new_dose)
    assert split.expected_dose is not None
    if learner.preset == "auto":
        # The search for features has gone into the expected dose. Curves and products do the rest.
        learner = classifier(learner.role, "smooth", fit.plan.seed)
    stacked = _stacked(sample, new_dose)
    features = stacked.with_dose(sample.roles.propensity_covariates)
    surprise = np.asarray(stacked.dose) - np.tile(split.expected_dose, 2)
    features[f"{sample.roles.treatment} above expectation"] = surprise
    inputs = learner.inputs(features, slice(None))
    is_copy = np.repeat([0, 1], n)

    tests = [np.flatnonzero(split.fold == number) for number in range(split.fold.max() + 1)]
    tasks = []
    for number, test in enumerate(tests):
        train = np.flatnonzero(np.tile(sample.training_rows(split.fold, number), 2))
        design = stacked.design(train, stacked.dose)
        tasks.append(partial(learner.classify, inputs, train, is_copy[train], test, **design))
    ratio = np.empty(n)
    for test, found in zip(tests, parallel.run(tasks, None, "Fitting doses"), strict=True):
        original, copy = found.values.T
        ratio[test] = copy / np.maximum(original, max(fit.plan.clip, np.finfo(float).eps))
    return ratio


def _stacked(sample: Sample, new_dose: Floats) -> Sample:
    """The table, then a copy at the new doses. A row and its copy are one unit."""
    assert sample.dose is not None
    twice: Integers = np.tile(np.arange(len(new_dose)), 2)
    stacked = sample.take(twice)
    covariates = stacked.covariates.set_axis(pd.RangeIndex(len(twice)))
    return replace(stacked, covariates=covariates, dose=np.concatenate([sample.dose, new_dose]))
