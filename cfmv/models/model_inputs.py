"""The covariates as each model of a plan reads them, encoded once for all folds and arms."""

from typing import Any

import numpy as np

from cfmv.common.arrays import Flags, Integers
from cfmv.models.conditional_covariance import Features
from cfmv.models.covariates import COMMON_CATEGORIES, encode
from cfmv.models.nuisance import Plan
from cfmv.models.sample import Sample


class Inputs:
    """Each attribute is None if no model needs it.

    `propensity`, `outcome`, `seen` and `covariance` are what those learners take. The library's
    own covariance regression takes `features` instead. `shape` is what the "auto" models search
    together, the propensity among them if its covariates are `alike`.
    """

    def __init__(self, sample: Sample, fold: Integers, plan: Plan) -> None:
        roles, known = sample.roles, _known_rows(sample, fold)
        for_outcome = sample.with_dose(roles.outcome_covariates)
        self.alike = roles.propensity_covariates == roles.outcome_covariates

        self.propensity: Any = None
        if plan.supplied.propensity is None:
            for_propensity = sample.named(roles.propensity_covariates)
            self.propensity = (plan.dose or plan.propensity).inputs(for_propensity, known)

        self.outcome: Any = None
        if set(plan.arms) - plan.supplied.mean.keys():
            self.outcome = plan.outcome.inputs(for_outcome, known)

        self.seen: Any = None
        if sample.blank is not None and sample.arm.min() >= 0:
            for_seen = sample.with_dose(roles.propensity_covariates)
            self.seen = plan.propensity.inputs(for_seen, known)

        self.covariance: Any = None
        self.features: Features | None = None
        for_spread = None
        if plan.smooths_spread:
            x = encode(for_outcome, COMMON_CATEGORIES, known)[0]
            tame = plan.covariance.preset == "auto"
            self.features = Features.of(x, not plan.covariance.is_linear, tame=tame, known=known)
            # Whoever asks for "smooth" means has asked for no search, so the spread starts none.
            if plan.outcome.preset != "smooth" and set(plan.arms) - plan.supplied.spread.keys():
                for_spread = x
        elif plan.direct and plan.covariance.is_least_squares:
            self.features = Features.of(encode(for_outcome, known=known)[0], False, known=known)
        else:
            self.covariance = plan.covariance.inputs(for_outcome, known)

        readers = [(plan.outcome, self.outcome), (plan.covariance, self.covariance)]
        if self.alike and plan.dose is None:
            readers.append((plan.propensity, self.propensity))
        readers.append((plan.covariance, for_spread))
        automatic = (x for learner, x in readers if learner.preset == "auto" and x is not None)
        self.shape: Any = next(automatic, None)


def _known_rows(sample: Sample, fold: Integers) -> Flags | slice:
    """The rows that set scales and categories: those that some model is trained on."""
    known = fold < 0 if fold.min() < 0 else sample.arm >= 0
    if sample.weight is not None:
        known = known & (sample.weight > 0)
    # A slice spares a copy of the covariates.
    return slice(None) if np.all(known) else known
