"""One pruned tree, for the jumps that a smooth kernel can only blur: thresholds and rules."""

from typing import Any

import numpy as np
from scipy.special import chdtri
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from cfmv.common.arrays import Floats
from cfmv.models.penalised import RidgePath
from cfmv.models.screening import MOST_VALUES, binned

# The tree sees only the columns that the kernel finds most important, which makes it quick.
_COLUMNS, _DEPTH = 6, 6
# A leaf's mean is then known to a quarter of the noise. It also holds at least 1% of the rows.
_LEAF_ROWS = 15
# A search for the best cut along one column is worth about this many independent tries.
_TRIES_PER_COLUMN = 20


class Steps:
    """The indicators of a tree's nodes.

    The tree may cut the kernel's leading columns, its leading directions, and any column of few
    values after these have been put in the order of their means, so that one cut can single out
    any set of them. `noise` is the variance of the targets' sum that chance gives, per row.
    """

    def __init__(
        self, z: Floats, targets: Floats, weight: Floats, metric: Floats, noise: float
    ) -> None:
        self.columns = np.argsort(-(metric**2).sum(axis=1), kind="stable")[:_COLUMNS]
        directions = np.linalg.svd(metric, full_matrices=False)[0][:, :3]
        self.directions = directions[:, np.abs(directions).max(axis=0) < 0.99]
        self.orders = [
            (self.columns[place], edges, sums[:, 0] / counts)
            for place, edges, sums, counts in binned(z[:, self.columns], targets)
            if len(np.unique(z[:, self.columns[place]])) <= MOST_VALUES
        ]
        self.cuts: Floats | None = None
        x = self._inputs(z)
        k = targets.shape[1]
        # What the best of all cuts would take off the mean squared error, one time in twenty.
        luck = chdtri(k, 0.05 / _TRIES_PER_COLUMN / x.shape[1]) / k * noise / len(z)

        # The targets had their lines removed, which made each step a sawtooth. Beside a first
        # tree, the lines' slopes show how much to put back.
        lines = z[:, self.columns]
        nodes = _nodes(_grow(x, targets, weight, luck / 2), x)
        slopes = RidgePath(np.hstack([lines, nodes]), targets, weight).coefficients(1.0)
        targets = targets - lines @ slopes[: lines.shape[1]]

        def cost(tree: Any, inputs: Floats) -> float:
            errors = targets - tree.predict(inputs, check_input=False).reshape(targets.shape)
            return float((weight @ errors**2).mean() / len(z) + luck / 2 * tree.get_n_leaves())

        self.tree = _grow(x, targets, weight, luck)
        self.error = cost(self.tree, x)
        # A tree takes the best cut first, and on a chequerboard no first cut gains anything.
        cuts = _joint_cuts(x[:, : min(3, lines.shape[1])], weight * targets[:, 0])
        sides = (x[:, : len(cuts)] > cuts).astype(np.float32)
        rival = _grow(sides, targets, weight, luck / 3)
        if (error := cost(rival, sides)) < self.error:
            self.tree, self.error, self.cuts = rival, error, cuts

    def __call__(self, z: Floats) -> Floats:
        return _nodes(self.tree, self._inputs(z))

    def predict(self, z: Floats) -> Floats:
        """The mean of the targets in each row's leaf, (n, k)."""
        return self.tree.predict(self._inputs(z), check_input=False).reshape(len(z), -1)

    def _inputs(self, z: Floats) -> Floats:
        ordered = [means[np.searchsorted(edges, z[:, at])] for at, edges, means in self.orders]
        x = np.column_stack([z[:, self.columns], z @ self.directions, *ordered])
        if self.cuts is not None:
            x = x[:, : len(self.cuts)] > self.cuts
        return np.ascontiguousarray(x, dtype=np.float32)


def _grow(x: Floats, targets: Floats, weight: Floats, least_gain: float) -> Any:
    leaf_rows = max(_LEAF_ROWS, len(x) // 100)
    tree = DecisionTreeRegressor(
        max_depth=_DEPTH, min_samples_leaf=leaf_rows, ccp_alpha=least_gain, random_state=0
    )
    with config_context(skip_parameter_validation=True):
        return tree.fit(x, targets, sample_weight=weight, check_input=False)


def _nodes(tree: Any, x: Floats) -> Floats:
    return tree.decision_path(x, check_input=False).toarray()[:, 1:].astype(np.float32)


def _joint_cuts(x: Floats, target: Floats) -> Floats:
    """One cut in each column, each in turn moved to where it is best given the others."""
    columns = x.shape[1]
    cuts = np.median(x, axis=0)
    for column in 2 * list(range(columns)):
        order = np.argsort(x[:, column])
        others = np.delete(x[order] > cuts, column, axis=1)
        cells = np.eye(2 ** (columns - 1))[others @ 2 ** np.arange(columns - 1)]
        # For a cut after each row: the rows and the target's sum below it, in each cell.
        rows = cells.cumsum(axis=0)
        sums = (cells * target[order, None]).cumsum(axis=0)
        explained = sums**2 / (rows + 5) + (sums[-1] - sums) ** 2 / (rows[-1] - rows + 5)
        possible = np.diff(x[order, column]) > 0
        cuts[column] = x[order[np.argmax(explained.sum(axis=1)[:-1] * possible)], column]
    return cuts
