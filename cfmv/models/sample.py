"""A user's table as arrays, with the part that each column plays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfmv.common import arguments
from cfmv.common.arrays import Flags, Floats, Integers, column_scale
from cfmv.models.hidden_groups import HiddenGroups, find_hidden_groups
from cfmv.models.units import Grouping, combine, groupings

# With two folds, each half then has the two rows that a spread needs.
MIN_ARM_ROWS = 4


@dataclass(frozen=True)
class Roles:
    """Which column plays which part."""

    outcomes: list[Hashable]
    treatment: Hashable
    outcome_covariates: list[Hashable]
    propensity_covariates: list[Hashable]
    cluster: Hashable | list[Hashable] | None = None  # a list for two-way clusters
    block_length: int | None = None
    continuous: bool = False
    weight: Hashable | None = None  # the column of survey weights, if they came by name

    @property
    def clusters(self) -> list[Hashable]:
        """The columns of clusters: none, one or two."""
        if isinstance(self.cluster, list):
            return self.cluster
        return [] if self.cluster is None else [self.cluster]

    @property
    def covariates(self) -> list[Hashable]:
        return list(dict.fromkeys(self.outcome_covariates + self.propensity_covariates))


@dataclass(frozen=True, eq=False)
class Sample:
    """A checked table. `arm` numbers each row's level; `unit` numbers its cluster or block.

    A table of doses has one arm. `y` is NaN where a cell is blank.
    """

    roles: Roles
    y: Floats
    arm: Integers
    levels: pd.Index
    covariates: pd.DataFrame
    unit: Integers | None
    weight: Floats | None = None  # survey weights, with mean 1
    second_unit: Integers | None = None  # the second column of two-way clusters
    dose: Floats | None = None
    dropped: pd.DataFrame | None = None  # the rows that were left out, as they were given

    @property
    def row_weight(self) -> Floats:
        """The survey weights, or ones."""
        return np.ones(len(self.arm)) if self.weight is None else self.weight

    @property
    def index(self) -> pd.Index:
        return self.covariates.index

    @property
    def outcomes(self) -> pd.Index:
        return pd.Index(self.roles.outcomes, tupleize_cols=False)

    @property
    def blank(self) -> Flags | None:
        """Which outcome cells are blank, or None if none is."""
        blank = np.isnan(self.y)
        return blank if blank.any() else None

    @cached_property
    def groupings(self) -> list[Grouping]:
        return groupings(len(self.arm), self.unit, self.second_unit)

    def errors(self, values: Floats) -> Floats:
        """The standard errors of the columns' sums over the rows, for centred values."""
        return np.sqrt(combine([one.variance(values) for one in self.groupings]))

    @cached_property
    def hidden_groups(self) -> HiddenGroups | None:
        """Groups that the treatment seems to have gone to, if none were declared."""
        if self.unit is not None or self.dose is not None:
            return None
        return find_hidden_groups(self.named(self.roles.propensity_covariates), self.arm)

    @property
    def treated_unit(self) -> Integers | None:
        """Which rows may have got their level together."""
        return self.unit if self.hidden_groups is None else self.hidden_groups.unit

    def take(self, rows: Integers) -> "Sample":
        """Some rows, perhaps repeated. Copies of a row are one unit, so no split parts them."""
        return replace(
            self,
            y=self.y[rows],
            arm=self.arm[rows],
            covariates=self.covariates.iloc[rows],
            unit=rows if self.unit is None else self.unit[rows],
            weight=None if self.weight is None else self.weight[rows] / self.weight[rows].mean(),
            second_unit=None if self.second_unit is None else self.second_unit[rows],
            dose=None if self.dose is None else self.dose[rows],
        )

    def training_rows(self, fold: Integers, number: int) -> Flags:
        """The rows that may train the models of one fold: those that share no cluster with it."""
        held_out = fold == number
        if self.unit is None or self.second_unit is None:
            return ~held_out
        shares_first = np.isin(self.unit, self.unit[held_out])
        shares_second = np.isin(self.second_unit, self.second_unit[held_out])
        return (fold < 0) | ~(shares_first | shares_second)

    def design(self, rows: Integers, target: Any, *, of_treatment: bool = False) -> dict[str, Any]:
        """How some rows were sampled, as keywords for a learner of a `target` of all rows.

        A learner holds out one kind of unit. Of two, it gets the one whose rows share more of the
        target, as that is the one it could learn by heart.
        """
        unit = self.treated_unit if of_treatment else self.unit
        if self.second_unit is not None:
            values = np.reshape(target, (len(self.arm), -1))[rows].astype(float)
            values = np.nan_to_num(values - np.nanmean(values, axis=0))
            values /= column_scale(values)

            def shared(way: Any) -> float:
                return float(Grouping(len(rows), way[rows]).variance(values).sum())

            unit = max(self.unit, self.second_unit, key=shared)
        known = {"unit": unit, "weight": self.weight}
        return {name: values[rows] for name, values in known.items() if values is not None}

    def named(self, covariates: list[Hashable]) -> pd.DataFrame:
        """Some covariates. Most models take all, and picking those would slow a small fit."""
        whole = list(self.covariates.columns) == covariates
        return self.covariates if whole else self.covariates[covariates]

    def with_dose(self, covariates: list[Hashable]) -> pd.DataFrame:
        """Some covariates, followed by the dose if there is one."""
        table = self.named(covariates)
        if self.dose is not None:
            table = table.copy()
            table[self.roles.treatment] = self.dose
        return table

    def arm_of(self, level: Any) -> int:
        return arguments.position(f"{self.roles.treatment!r} level", level, self.levels)

    def describe(self, arm: int) -> str:
        return f"{self.roles.treatment} = {self.levels[arm]}"

    def counts(self, rows: Flags | slice = slice(None)) -> str:
        """The number of rows at each level, for a message."""
        sizes = np.bincount(self.arm[rows], minlength=len(self.levels))
        return ", ".join(f"{level}: {size}" for level, size in zip(self.levels, sizes, strict=True))


def names(columns: Any) -> list[Hashable]:
    """Accept no column, one column or several."""
    if columns is None:
        return []
    if isinstance(columns, pd.DataFrame | set | frozenset):
        raise ValueError(f"Give the columns as a list of names, not a {type(columns).__name__}.")
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    found = list(columns) if several else [columns]
    if nested := [one for one in found if not isinstance(one, Hashable)]:
        raise ValueError(
            f"A list of names holds a {type(nested[0]).__name__} where a name belongs. Give one "
            'flat list, such as ["age", "region"].'
        )
    return found


def as_pandas(data: Any) -> pd.DataFrame:
    """A pandas table as it is, or a polars or Arrow table as pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise ValueError(
            f"The data must be a pandas DataFrame, or a polars or Arrow table, not a "
            f"{type(data).__name__}. cfmv.read_table reads one from a file."
        )
    # Column by column, because polars' own conversion would need pyarrow.
    columns = {}
    for name, kind in frame.schema.items():
        if kind in (narwhals.Categorical, narwhals.Enum):
            columns[name] = pd.Series(frame[name].to_list(), dtype="category")
        elif kind.is_nested():
            columns[name] = pd.Series(frame[name].to_list(), dtype=object)
        else:
            columns[name] = pd.Series(frame[name].to_numpy())
    return pd.DataFrame(columns)
