"""A fitted table, from which any scenario's moments follow without fitting again."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfmv import checks
from cfmv.checks import diagnostics
from cfmv.common import arguments
from cfmv.common.arrays import Floats
from cfmv.common.display import Result, Summary, short_number
from cfmv.common.errors import listing
from cfmv.estimation.moments import Moments
from cfmv.models.nuisance import CrossFit
from cfmv.models.predictions import Predictions, check_probabilities, pair_labels
from cfmv.scenarios.among import Among
from cfmv.scenarios.observed import Observed
from cfmv.scenarios.policy import METHODS, Policy
from cfmv.scenarios.shift import Shift
from cfmv.scenarios.tilt import Tilt


class Fit(Result):
    """Held-out predictions for every row and level, as returned by `estimate`.

    Examples
    --------
    >>> import cfmv
    >>> from cfmv.simulation import Clinic
    >>> days = Clinic().sample(2000, random_state=0)
    >>> fit = cfmv.estimate(
    ...     days, outcomes=["open", "fixed"], treatment="staff_call", covariates=["severity"]
    ... )
    >>> [round(float(fit.under(level).mean["fixed"]), 1) for level in fit.levels]
    [0.7, 0.8]
    >>> fit.mixture({0: 0.7, 1: 0.3}).name
    'staff_call at random (0: 70%, 1: 30%)'
    >>> fit.tilt(2).name
    'odds of staff_call = 1 × 2'
    """

    def __init__(self, fit: CrossFit) -> None:
        self._fit, self._sample = fit, fit.sample

    @property
    def cross_fit(self) -> CrossFit:
        # What later stages read. It is left off the API page, and may change.
        return self._fit

    @property
    def levels(self) -> list[Hashable]:
        """The treatment's levels, sorted."""
        return self._sample.levels.tolist()

    @property
    def folds(self) -> pd.DataFrame:
        """Each row's fold, with a column for each repeated split."""
        folds = np.column_stack([split.fold for split in self._fit.splits])
        return pd.DataFrame(folds, self._sample.index).rename_axis(columns="split")

    def under(
        self, level: Hashable, *, method: str = "aipw", among: Hashable | None = None
    ) -> Moments:
        """The moments if every row were given one level.

        Parameters
        ----------
        level : hashable
            A level of the treatment.
        method : {"aipw", "plugin", "ipw"}
            AIPW is right if either the propensity model or the outcome models are. The others
            rest on one model each, and their standard errors ignore that model's error.
        among : hashable, optional
            Ask only about the rows that had this level: ``under(0, among=1)`` is what the treated
            rows would have shown untreated. Only those rows need a fair chance of `level`.

        References
        ----------
        Robins, Rotnitzky and Zhao (1994), *Estimation of regression coefficients when some
        regressors are not always observed*.
        """
        arm = self._arm_of(level)
        name = f"under {self._sample.describe(arm)}"
        if among is None:
            return self._policy(name, self._only(arm), method)
        if method != "aipw":
            raise ValueError(f"among is estimated by AIPW only. Leave method={method!r} out.")
        group = self._sample.arm_of(among)
        if group == arm:
            return self.given(level)
        name = f"{name}, among rows with {self._sample.describe(group)}"
        return Moments.estimated(self._fit, Among(name, arm, group))

    def observed(self) -> Moments:
        """The moments of the table as it is. The covariance divides by n."""
        return Moments.estimated(self._fit, Observed("observed", np.ones(len(self.levels))))

    def given(self, level: Hashable) -> Moments:
        """The moments of the rows that happened to have one level, with no adjustment."""
        arm = self._arm_of(level)
        scenario = Observed(f"given {self._sample.describe(arm)}", self._only(arm))
        return Moments.estimated(self._fit, scenario)

    def mixture(self, shares: Mapping[Hashable, float], *, method: str = "aipw") -> Moments:
        """The moments if levels were drawn by lottery, whatever the covariates.

        Parameters
        ----------
        shares : mapping
            Each level's probability. They must add up to 1; a level left out has none.
        method : {"aipw", "plugin", "ipw"}
        """
        self._require_levels()
        levels = self._sample.levels
        chances = arguments.by_label("shares", shares, levels, kind="level", fill=0.0)
        if chances.min() < 0 or abs(chances.sum() - 1) > 1e-6:
            raise ValueError(
                f"shares must be probabilities that add up to 1, but are {listing(chances)}."
            )
        parts = [f"{one}: {share:.0%}" for one, share in zip(levels, chances, strict=True) if share]
        name = f"{self._sample.roles.treatment} at random ({', '.join(parts)})"
        return self._policy(name, chances, method)

    def policy(self, probabilities: Any, *, method: str = "aipw", name: str = "policy") -> Moments:
        """The moments if each row's level were drawn with known probabilities.

        Parameters
        ----------
        probabilities : DataFrame, mapping or array
            One column per level. For a 0/1 treatment, one column with the probability of 1 is
            enough. They may depend on the covariates only, by a rule that was not learnt from
            these rows' outcomes.
        method : {"aipw", "plugin", "ipw"}
        name : str, optional
            What plots and reports call the scenario.
        """
        self._require_levels()
        chances = check_probabilities("probabilities", probabilities, self._sample)
        return self._policy(name, chances, method)

    def tilt(self, odds: float, *, level: Hashable | None = None) -> Moments:
        """The moments if every row's odds of one level were multiplied by a factor.

        A row that could never have had the level still cannot, so this needs no overlap. It does
        need a good propensity model, because the propensities define the scenario.

        Parameters
        ----------
        odds : float
            The factor; 1 gives the observed world.
        level : hashable, optional
            The level made more likely. It defaults to the higher of two numeric levels.

        References
        ----------
        Kennedy (2019), *Nonparametric causal effects based on incremental propensity score
        interventions*.
        """
        self._require_levels()
        if arguments.number("odds", odds) <= 0:
            raise ValueError(f"odds must be positive, such as 2 for twice the odds, not {odds}.")
        if level is None and (len(self.levels) > 2 or self._sample.levels.dtype.kind not in "biuf"):
            raise ValueError(
                f"Say which level of {self._sample.roles.treatment!r} becomes more likely: pass "
                f"level= with one of {listing(self.levels)}."
            )
        arm = 1 if level is None else self._sample.arm_of(level)
        name = f"odds of {self._sample.describe(arm)} × {odds:g}"
        return Moments.estimated(self._fit, Tilt(name, odds ** self._only(arm)))

    def shift(self, amount: float, *, limit: float | None = None) -> Moments:
        """The moments had every row's dose been higher by one amount.

        It needs ``estimate(..., continuous=True)``, and rests on two models: that of the outcomes,
        and one of how much likelier each dose becomes. Either being right is enough. Each new
        amount fits the second, and the first again unless it is "auto", "smooth" or "linear".

        Parameters
        ----------
        amount : float
            In the dose's unit. A negative amount lowers the dose, and 0 gives `observed`.
        limit : float, optional
            Doses stop here, as cloud cover must at ten tenths. Rows of the table should have had
            this dose.

        References
        ----------
        Díaz, Williams, Hoffman and Schenck (2021), *Non-parametric causal effects based on
        longitudinal modified treatment policies*.

        Examples
        --------
        >>> import cfmv, numpy as np, pandas as pd
        >>> soil, luck, noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> fields = pd.DataFrame({"soil": soil, "water": soil + luck})  # simulated
        >>> fields["crop"] = 2 * fields["water"] + soil + noise
        >>> fit = cfmv.estimate(
        ...     fields, outcomes=["crop"], treatment="water", covariates=["soil"], continuous=True
        ... )
        >>> round(fit.shift(0.5).mean["crop"] - fit.observed().mean["crop"])
        1
        """
        sample, treatment = self._sample, self._sample.roles.treatment
        if sample.dose is None:
            raise ValueError(
                f"Treatment {treatment!r} was fitted as levels. To shift it as a dose, pass "
                "continuous=True to estimate."
            )
        amount = arguments.number("amount", amount)
        name = f"{treatment} {'+' if amount > 0 else '−'} {short_number(abs(amount), 6)}"
        if limit is not None:
            limit = arguments.number("limit", limit)
            name = f"{name}, {'up' if amount > 0 else 'down'} to {short_number(limit, 6)}"
        scenario = Shift(name, amount, limit)
        if np.array_equal(scenario.new_dose(self._fit), sample.dose):
            return self.observed()
        if (beyond := scenario.beyond(self._fit)) > 0.5:
            seen = f"{short_number(sample.dose.min())} to {short_number(sample.dose.max())}"
            raise ValueError(
                f"The scenario {name!r} gives {beyond:.0%} of the rows a dose beyond those seen, "
                f"{seen}, so the table cannot speak for most of them. Ask about a smaller shift, "
                "or pass limit."
            )
        return Moments.estimated(self._fit, scenario)

    def predictions(self, split: int = 0) -> Predictions:
        """The held-out predictions of one split, with propensities as they were before clipping.

        Each covariance is a table with a column for each pair of outcomes, k(k+1)/2 in all.
        """
        if arguments.count("split", split, 0) >= len(self._fit.splits):
            raise ValueError(f"split must be below the {len(self._fit.splits)} repeats fitted.")
        chosen, sample = self._fit.splits[split], self._sample
        n, mean, covariance = len(sample.arm), {}, {}
        for arm, model in chosen.models.items():
            entries = model.covariances(np.arange(n))
            level = self.levels[arm]
            mean[level] = pd.DataFrame(model.mean, sample.index, sample.outcomes, copy=True)
            covariance[level] = pd.DataFrame(entries, sample.index, pair_labels(sample.outcomes))
        propensity = pd.DataFrame(chosen.propensity, sample.index, sample.levels, copy=True)
        return Predictions(propensity, mean, covariance)

    def overlap(self) -> pd.DataFrame:
        """Per level: its rows, their effective number after weighting, and the clipped rows.

        `clipped_rows` counts all rows whose chance of that level was below the threshold. A dose
        has its range instead, and `unexplained_sd`, its spread among rows with like covariates. A
        shift that is large beside that spread has poor overlap.
        """
        return diagnostics.overlap(self._fit)

    def balance(self) -> pd.DataFrame:
        """Each level's covariate means minus the whole table's, before and after weighting.

        The unit is the covariate's standard deviation; below 0.1 is usually taken as balanced.
        """
        self._require_levels()
        return diagnostics.balance(self._fit)

    def skill(self) -> pd.DataFrame:
        """Each model's out-of-fold R²: 0 is no better than an average, and 1 is perfect."""
        return diagnostics.skill(self._fit)

    def to_frame(self) -> pd.DataFrame:
        """The table of `overlap`."""
        return self.overlap()

    def summary(self) -> Summary:
        """The table of `overlap`, with overlap, balance and skill in sentences."""
        found = checks.of_models(self._fit, list(range(len(self.levels))))
        notes = [check.finding for check in found.values()]
        return Summary(self._title(), self.overlap(), notes)

    def _title(self) -> str:
        n, k = self._sample.y.shape
        splits = self._fit.splits
        how = f"{splits[0].fold.max() + 1} folds"
        if self._fit.training is not None:
            how = f"trained on {len(self._fit.training.arm)} other rows"
        repeated = f", {len(splits)} splits" if len(splits) > 1 else ""
        return f"Fit: {n} rows, {k} outcome{'s' * (k > 1)}, {how}{repeated}"

    def _require_levels(self) -> None:
        if self._sample.dose is not None:
            raise ValueError(
                f"Treatment {self._sample.roles.treatment!r} was fitted with continuous=True, so "
                "it has no levels. Ask for fit.shift(amount) or fit.observed()."
            )

    def _arm_of(self, level: Hashable) -> int:
        self._require_levels()
        return self._sample.arm_of(level)

    def _only(self, arm: int) -> Floats:
        return np.eye(len(self.levels))[arm]

    def _policy(self, name: str, chances: Floats, method: str) -> Moments:
        if arguments.choice("method", method, METHODS) != "aipw":
            name = f"{name} ({method})"
        return Moments.estimated(self._fit, Policy(name, chances, method=method))
