"""Kernel ridge regression that learns which directions of the covariates matter.

The kernel is exp(−|zT − z′T|² / 2). Fit it, see along which directions the fit changes, stretch T
along those, and repeat: a recursive feature machine (Radhakrishnan et al., 2022). The numbers
below were chosen on `RandomDesign`s; the values tried near them moved coverage by a few points.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cfmv.common.arrays import Flags, Floats, Integers
from cfmv.models.penalised import RidgePath
from cfmv.models.training_rows import Rows

# The kernel is evaluated against this many rows only, so the cost is linear in the rows.
_SEARCH_LANDMARKS, _FINAL_LANDMARKS = 100, 160
# The total variance of zT. A narrow kernel shows directions best, and a wide one predicts best.
_SEARCH_SPREAD, _FINAL_SPREADS = 4.0, (1.0, 5.0, 25.0)
_PENALTIES = np.logspace(0, -6, 9)  # per row, from a constant fit to single precision's limit
# The most rounds, how many may pass without a gain, and those on all the rows at the end.
_ROUNDS, _PATIENCE, _LAST_ROUNDS = 6, 2, 2
# So many combinations of the targets steer the metric.
MOST_SIGNALS = 3
# Each direction that is turned needs a coefficient for every covariate, so few can be.
_MOST_TURNED = 6


class Kernel(NamedTuple):
    """Features whose inner products approximate the kernel, by Nyström's method."""

    metric: Floats  # T, (p, d)
    landmarks: Floats  # some rows of zT, (m, d)
    mixing: Floats  # from similarities to features, (m, features)

    def similarities(self, z: Floats) -> Floats:
        """The kernel between each row and each landmark, (n, m)."""
        return _gaussian(z @ self.metric, self.landmarks)

    def __call__(self, z: Floats) -> Floats:
        return self.similarities(z) @ self.mixing


def _gaussian(first: Floats, second: Floats) -> Floats:
    exponent = first @ second.T
    exponent -= (first**2).sum(axis=1, keepdims=True) / 2
    exponent -= (second**2).sum(axis=1) / 2
    # Beyond this the kernel is nil, and its products would be slow subnormal numbers.
    return np.exp(exponent.clip(-20, np.inf, out=exponent), out=exponent)


class KernelFit:
    """Ridge regression of some targets on one kernel, each with its own penalty."""

    def __init__(
        self,
        z: Floats,
        targets: Floats,
        weight: Floats,
        metric: Floats,
        *,
        landmarks: int = _SEARCH_LANDMARKS,
        spread: float = _SEARCH_SPREAD,
        fold: Integers | None = None,
    ) -> None:
        self.z, self.targets, self.weight = z, targets, weight / weight.mean()
        metric = metric * np.sqrt(spread / max((z @ metric).var(axis=0).sum(), 1e-12))
        metric = metric.astype(z.dtype)
        offered = z[: min(landmarks, len(z) // 3)] @ metric  # The rows are in random order.
        # Pivoting drops the landmarks that the others already span: most, in one dimension.
        among = _gaussian(offered.astype(float), offered.astype(float))
        root, order, rank, _ = lapack.dpstrf(among, tol=1e-4, lower=True)
        whitening = lapack.dtrtri(np.tril(root[:rank, :rank]), lower=True)[0].T
        self.kernel = Kernel(metric, offered[order[:rank] - 1], whitening.astype(z.dtype))

        self._similarities = self.kernel.similarities(z)
        features = self._similarities @ self.kernel.mixing
        self.path = RidgePath(features, targets, self.weight, fold, len(z) * _PENALTIES)
        self.slopes = self.path.coefficients(self.path.best_penalties)
        self.intercept = self.path.intercept(self.slopes)
        self.held_out = self.path.held_out(self.path.best_penalties)
        self.fitted = features @ self.slopes + self.intercept

    def predict(self, z: Floats) -> Floats:
        return self.kernel(z) @ self.slopes + self.intercept

    def signal_axes(self) -> Floats:
        """Combinations of the targets, (k, k), from the best fitted to the worst."""
        return np.linalg.eigh(self.fitted.T @ self.fitted)[1][:, ::-1]

    def better_metric(self) -> Floats:
        """T stretched by the root of the mean outer product of the fit's gradients, and turned."""
        metric, landmarks, mixing = self.kernel
        root = np.sqrt(self.weight)[:, None]
        axes = self.signal_axes()[:, :MOST_SIGNALS]
        places = self.z @ metric
        # f(u) = Σ aₗ K(u, cₗ) has the gradient Σ aₗ K(u, cₗ)(cₗ − u): (n, d) for each target.
        gradients = []
        for heights in (mixing @ self.slopes @ axes).T:
            pull = self._similarities @ (heights[:, None] * landmarks)
            gradients.append(root * (pull - (self._similarities @ heights)[:, None] * places))
        sizes, directions = np.linalg.eigh(sum(one.T @ one for one in gradients))
        sizes = np.sqrt(np.maximum(sizes[::-1], 1e-30))
        directions = directions[:, ::-1]
        # On this scale an entry is the effect of a covariate on the fit, in standard errors.
        stretched = metric @ directions * sizes

        # Stretching alone would lock in an early, noisy guess at a direction. So the strong ones
        # take a Gauss-Newton step, and covariates whose effect is within chance are shrunk.
        strong = int((sizes**2 > 0.05 * sizes[0] ** 2).sum())
        if strong <= _MOST_TURNED:
            residuals = root * (self.targets - self.held_out) @ axes
            pull = sum(one * residuals[:, [place]] for place, one in enumerate(gradients))
            pull = pull @ directions[:, :strong] / sizes[:strong]
            centred = root * (self.z - self.weight @ self.z / len(root))
            covariance = centred.T @ centred / len(root)
            damped = covariance + 0.05 * np.eye(len(covariance))
            stretched[:, :strong] += np.linalg.solve(damped, centred.T @ pull)
            chi_square = (stretched[:, :strong] ** 2).sum(axis=1) * covariance.diagonal()
            chance = 2 * strong * residuals[:, 0].var()  # Akaike's hurdle
            stretched *= np.maximum(1 - chance / np.maximum(chi_square, 1e-30), 0.1)[:, None]
        directions, sizes, _ = np.linalg.svd(stretched, full_matrices=False)
        kept = sizes >= 1e-3 * sizes[0]
        return directions[:, kept] * sizes[kept] / max(sizes[0], 1e-30)


def learn_metric(
    z: Floats, targets: Floats, rows: Rows, start: Floats, judging: Flags
) -> Floats | None:
    """A metric that beats `start` by a standard error on the `judging` rows, if there is one.

    Leaving out one row would not do as a judge, because the metric has seen that row.
    """
    learning, metric, weight = ~judging, start, rows.weight.astype(z.dtype)
    metrics, losses = [], []
    for done in range(_ROUNDS):
        fit = KernelFit(z[learning], targets[learning], weight[learning], metric)
        errors = targets[judging] - fit.predict(z[judging])
        metrics.append(metric)
        losses.append((errors**2 - targets[judging] ** 2).sum(axis=1))
        best = int(np.argmin(losses @ weight[judging]))
        if done - best >= _PATIENCE or done == _ROUNDS - 1:
            break
        metric = fit.better_metric()
        # With the signal gathered in a few targets, those get the light penalty that they need.
        targets = targets @ fit.signal_axes()[:, :MOST_SIGNALS]
    if not rows.take(np.flatnonzero(judging)).is_clear(losses[0] - losses[best]):
        return None
    metric = metrics[best]
    for _ in range(_LAST_ROUNDS):
        metric = KernelFit(z, targets, weight, metric).better_metric()
    return metric


def final_fit(
    z: Floats, targets: Floats, weight: Floats, metric: Floats, fold: Integers | None
) -> KernelFit:
    """A fit with more landmarks, narrowed for as long as that helps and landmarks are to spare."""
    fits: list[KernelFit] = []
    errors = []
    for spread in _FINAL_SPREADS:
        fit = KernelFit(
            z, targets, weight, metric, landmarks=_FINAL_LANDMARKS, spread=spread, fold=fold
        )
        fits.append(fit)
        errors.append(fit.path.errors.min(axis=0).sum())
        if errors[-1] > min(errors) or len(fit.kernel.landmarks) > _FINAL_LANDMARKS / 2:
            break
    return fits[int(np.argmin(errors))]
