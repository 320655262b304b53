"""From a table to a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmv import checks
from cfmv.common import arguments
from cfmv.common.errors import DataWarning, OverlapWarning, listing, warn
from cfmv.estimation.fit import Fit
from cfmv.models import learners
from cfmv.models.covariates import check_encodable
from cfmv.models.cross_fitting import check_folds, cross_fit
from cfmv.models.folds import make_folds
from cfmv.models.handover import weight_keyword
from cfmv.models.learners import Learner, Model
from cfmv.models.nuisance import CrossFit, Plan
from cfmv.models.predictions import Predictions, check_predictions
from cfmv.models.sample import Roles, Sample, as_pandas, names
from cfmv.models.validation import check_table

Columns = Sequence[Hashable] | None


def estimate(
    data: Any,
    *,
    outcomes: Sequence[Hashable],
    treatment: Hashable,
    covariates: Columns = None,
    outcome_model: Model = None,
    propensity_model: Model = None,
    covariance_model: Model = None,
    outcome_covariates: Columns = None,
    propensity_covariates: Columns = None,
    second_moments: str = "residual",
    folds: Any = 5,
    repeats: int = 1,
    cluster: Hashable | Sequence[Hashable] | None = None,
    block_length: int | None = None,
    sample_weight: Any = None,
    train: Any = None,
    predictions: Predictions | None = None,
    levels: Sequence[Hashable] | None = None,
    clip: float = 0.01,
    missing: str = "error",
    continuous: bool = False,
    random_state: arguments.Seed = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Cross-fit the nuisance models, once for every level of the treatment.

    Parameters
    ----------
    data : DataFrame
        A pandas, polars or Arrow table with one row per observation. It is not modified.
    outcomes : list of column names
        One numeric column for each option that can receive a share. Higher is better.
    treatment : column name
        Two or more levels, with any labels; or, with `continuous`, a dose.
    covariates : list of column names, optional
        What influences both treatment and outcomes, and is settled before the treatment. Text
        becomes indicators; a missing number becomes its training fold's median, with a warning.
    outcome_model, propensity_model : str or scikit-learn estimator, optional
        A regressor and a classifier, or a preset: "auto" (the default, which blends lines with a
        kernel, a sum of curves and a tree), "smooth", "linear", "forest" or "super_learner".
        An estimator is cloned and gets the encoded covariates as an array; one
        that contains an encoder, or splits on categories itself, gets them as a DataFrame.
    covariance_model : str or scikit-learn estimator, optional
        Regresses the products of held-out residuals on the covariates. The default is "linear"
        beside a linear outcome model and "auto" otherwise. Those and "smooth" need little memory;
        any other stores k(k+1)/2 predictions per row.
    outcome_covariates, propensity_covariates : list of column names, optional
        Replace `covariates` for the outcome and covariance models, or for the propensity model.
    second_moments : {"residual", "direct"}
        "direct" regresses each product of two outcomes with the outcome model, as the paper does.
    folds : int or array of shape (n,)
        The number of folds, stratified by treatment, or each row's fold label.
    repeats : int
        Repeat the split this many times and average, so that one split's luck matters less.
    cluster : column name or list of two, optional
        Rows with the same value stay in one fold, also while a learner tunes itself, and count as
        one unit in standard errors. Two columns, such as a panel's farm and year, let rows depend
        on each other if they share either. Each column is then split into √folds groups, rounded
        up, and a fold's models train on the rows that share no cluster with it.
    block_length : int, optional
        For rows in time order. Each run of this many rows is treated like a cluster, and the runs
        are dealt over the folds so that every fold covers the whole period.
    sample_weight : column name or array of shape (n,), optional
        Survey weights: how many units of the population each row stands for, on any scale. They
        enter the models, the moments and the intervals. With `train`, give a column of both.
    train : DataFrame, optional
        Fit the models on this separate table instead of cross-fitting.
    predictions : Predictions, optional
        Held-out predictions of your own; only the remaining models are fitted.
    levels : list, optional
        Fit outcome models for these levels only, to save time.
    clip : float
        Propensities below this are raised to it. For a rare level the threshold is at most half
        its share of the rows.
    missing : {"error", "drop", "model"}
        What to do about rows that lack an outcome, the treatment or the cluster. "model" is for
        blank outcomes, and uses every cell that was seen. It assumes that blanks are at random
        given the covariates and the treatment, and `propensity_model` also learns each cell's
        chance of being seen. The moments are right if either those chances and the propensities
        are, or the outcome and covariance models.
    continuous : bool
        The treatment is a dose, to be changed by `Fit.shift`. The outcome models take it as their
        last covariate. `propensity_model` may then also be a regressor, of the dose.
    random_state : int, Generator or None
        Fixes the folds, and every learner whose own random state is unset.
    n_jobs : int, optional
        Workers for joblib. The result does not depend on it.

    Returns
    -------
    Fit

    References
    ----------
    Kim, Mishler and Zubizarreta, *Counterfactual Mean-variance Optimization*, arXiv:2209.09538.
    Cross-fitting: Chernozhukov et al. (2018), *Double/debiased machine learning for treatment and
    structural parameters*. The blend: van der Laan, Polley and Hubbard (2007), *Super learner*.

    Examples
    --------
    >>> import cfmv
    >>> from cfmv.simulation import Clinic
    >>> days = Clinic().sample(2000, random_state=0)
    >>> fit = cfmv.estimate(
    ...     days, outcomes=["open", "fixed"], treatment="staff_call", covariates=["severity"]
    ... )
    >>> fit.under(1).mean.round(1).to_dict()
    {'open': 0.8, 'fixed': 0.8}
    """
    if cluster is not None and block_length is not None:
        raise ValueError("Give cluster or block_length, not both; a period can be the cluster.")
    if block_length is not None:
        arguments.count("block_length", block_length, 1)
    arguments.choice("missing", missing, ["error", "drop", "model"])
    arguments.count("repeats", repeats, 1)
    direct = arguments.choice("second_moments", second_moments, ["residual", "direct"]) == "direct"
    seed = arguments.seed(random_state)
    data = as_pandas(data)
    roles = Roles(
        names(outcomes),
        treatment,
        names(covariates if outcome_covariates is None else outcome_covariates),
        names(covariates if propensity_covariates is None else propensity_covariates),
        _clusters(cluster, data.columns),
        block_length,
        _is_continuous(continuous, train=train, predictions=predictions, levels=levels),
        sample_weight if np.ndim(sample_weight) == 0 else None,
    )
    sample, data = check_table(data, roles, missing=missing, sample_weight=sample_weight)

    outcome = learners.regressor("outcome_model", outcome_model, seed)
    if covariance_model is None:
        covariance_model = "linear" if outcome.is_linear else "auto"
    elif direct:
        raise ValueError('second_moments="direct" uses outcome_model. Leave covariance_model out.')
    arms = range(len(sample.levels)) if levels is None else map(sample.arm_of, names(levels))
    propensity, dose = _treatment_learners(propensity_model, continuous, seed)
    plan = Plan(
        outcome=outcome,
        propensity=propensity,
        covariance=outcome
        if direct
        else learners.regressor("covariance_model", covariance_model, seed),
        direct=direct,
        arms=sorted(set(arms)),
        clip=arguments.number("clip", clip, 0, 0.5),
        seed=seed,
        supplied=check_predictions(predictions, sample, data),
        dose=dose,
    )
    _check_learners(plan, sample)

    if train is None:
        training, splits = None, make_folds(sample, folds, repeats, seed)
        for fold in splits:
            check_folds(sample, fold, plan)
    else:
        _check_separate_training(plan, repeats)
        training = _training_sample(train, sample, missing, sample_weight)
        if sample.blank is not None or training.blank is not None:
            raise ValueError('missing="model" needs cross-fitting. Leave train out.')
        splits = [np.zeros(len(sample.arm), dtype=np.intp)]
    fitted = cross_fit(sample, training, plan, splits, n_jobs)
    _check_overlap(fitted)
    return Fit(fitted)


def _clusters(cluster: Any, known: pd.Index) -> Hashable | list[Hashable] | None:
    """No column, one, or a list of two. A tuple is a list, unless a column has that name."""
    if isinstance(cluster, Hashable) and (not isinstance(cluster, tuple) or cluster in known):
        return cluster
    columns = names(cluster)
    if len(columns) > 2 or len(set(columns)) < len(columns):
        raise ValueError(
            f"cluster takes the name of one column or two different ones, not {listing(columns)}. "
            "Leave out any whose groups lie within another's, as classes do within schools."
        )
    return columns if len(columns) == 2 else next(iter(columns), None)


def _is_continuous(continuous: Any, **needing_levels: Any) -> bool:
    if not isinstance(continuous, bool | np.bool_):
        raise ValueError(f"continuous must be True or False, not {continuous!r}.")
    for name, value in needing_levels.items():
        if continuous and value is not None:
            raise ValueError(
                f"{name} is for a treatment with levels, and does not combine with "
                f"continuous=True. Leave {name} out."
            )
    return bool(continuous)


def _treatment_learners(
    model: Model, continuous: bool, seed: int
) -> tuple[Learner, Learner | None]:
    """The classifier and, for a dose, the regressor. A user's estimator takes the part it fits."""
    role = "propensity_model"
    if not continuous:
        return learners.classifier(role, model, seed), None
    if model is None or isinstance(model, str):
        return learners.classifier(role, model, seed), learners.regressor(role, model, seed)
    if hasattr(model, "predict_proba"):
        return learners.classifier(role, model, seed), learners.regressor(role, None, seed)
    return learners.classifier(role, None, seed), learners.regressor(role, model, seed)


def _check_learners(plan: Plan, sample: Sample) -> None:
    """Check that each learner in use can take its covariates and any survey weights."""
    roles, in_use = sample.roles, []
    if plan.supplied.propensity is None:
        in_use.append((plan.propensity, roles.propensity_covariates))
    if set(plan.arms) - plan.supplied.mean.keys():
        in_use.append((plan.outcome, roles.outcome_covariates))
    if not plan.direct and not plan.covariance.is_penalised:
        in_use.append((plan.covariance, roles.outcome_covariates))
    for learner, columns in in_use:
        if not learner.encodes(sample.named(columns)):
            check_encodable(sample.named(columns))
        if sample.weight is not None and weight_keyword(learner.estimator) is None:
            warn(
                f"{learner.role} takes no sample_weight, so it is fitted without; the moments are "
                "still weighted. That is right if the weights depend on the covariates alone.",
                DataWarning,
            )


def _check_separate_training(plan: Plan, repeats: int) -> None:
    if repeats > 1:
        raise ValueError("With train there is no split to repeat. Leave repeats out.")
    if plan.supplied.mean.keys() - plan.supplied.spread.keys() and not plan.direct:
        raise ValueError(
            "With train, a supplied mean needs its covariance too, because the training rows "
            "have no residuals. Supply both, or leave train out."
        )


def _training_sample(train: Any, sample: Sample, missing: str, sample_weight: Any) -> Sample:
    if np.ndim(sample_weight) > 0:
        raise ValueError("With train, sample_weight must name a column that both tables have.")
    try:
        train, roles = as_pandas(train), sample.roles
        # Training rows are never held out, so they need at most the units that learners tune on.
        cluster = next((name for name in roles.clusters if name in train.columns), None)
        roles = replace(roles, cluster=cluster, block_length=None)
        training, _ = check_table(train, roles, missing=missing, sample_weight=sample_weight)
    except ValueError as error:
        raise ValueError(f"In train: {error}") from None
    if training.levels.tolist() != sample.levels.tolist():
        raise ValueError(
            f"Treatment {sample.roles.treatment!r} must have the same levels in both tables, but "
            f"data has {sample.counts()} and train has {training.counts()}."
        )
    for name, dtype in sample.covariates.dtypes.items():
        if dtype.kind != training.covariates[name].dtype.kind:
            raise ValueError(f"Covariate {name!r} is numeric in one table only. Convert the other.")
    return training


def _check_overlap(fit: CrossFit) -> None:
    rows, arm = np.arange(len(fit.sample.arm)), fit.sample.arm
    if fit.plan.clip == 0 and any((one.propensity[rows, arm] == 0).any() for one in fit.splits):
        raise ValueError(
            f"A row has a propensity of 0 for its own level of {fit.sample.roles.treatment!r}, so "
            "its weight is infinite. Use a positive clip, such as 0.01."
        )
    if finding := checks.overlap_warning(fit):
        warn(finding, OverlapWarning)
