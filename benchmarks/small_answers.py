"""The posterior, evidence and Bayes factor of a small model, by quadrature in NumPy alone."""

from dataclasses import dataclass
from functools import partial
from math import lgamma
from typing import NamedTuple

import numpy as np

from benchmarks.quadrature import Axis, NotConvergedError, integrate
from benchmarks.small_models import DEGREES, LINKS

LOG_NORMAL = -np.log(2 * np.pi) / 2
LOG_STUDENT = lgamma((DEGREES + 1) / 2) - lgamma(DEGREES / 2) - np.log(DEGREES * np.pi) / 2
LOG_DENSITIES = {
    "normal": lambda z: LOG_NORMAL - z * z / 2,
    "laplace": lambda z: -np.log(2) - np.abs(z),
    "cauchy": lambda z: -np.log(np.pi) - np.log1p(z * z),
    "student": lambda z: LOG_STUDENT - (DEGREES + 1) / 2 * np.log1p(z * z / DEGREES),
    "half-normal": lambda s: np.log(2) + LOG_NORMAL - s * s / 2,
    "half-cauchy": lambda s: np.log(2 / np.pi) - np.log1p(s * s),
    "log-normal": lambda s: LOG_NORMAL - np.log(s) ** 2 / 2 - np.log(s),
}
# Each gives the branches of a link's inverse, at the nearest value that the link takes.
INVERSES = {
    "linear": lambda m: [m],
    "square": lambda m: [sign * np.sqrt(np.maximum(m, 0)) for sign in (-1, 1)],
    "saturating": lambda m: [3 * np.arctanh(np.clip(m / 3, -1 + 1e-9, 1 - 1e-9))],
    "exponential": lambda m: [4 * np.log(np.maximum(m / 4, 1e-9))],
}
# The axes are asinh(z) and log(scale). Under 1e-5 of any prior lies beyond these.
FARTHEST_ENTRY, FARTHEST_SCALE = 16.0, 12.0
ACCURACY = 0.004  # to which two quadratures must agree, on each logarithm and each mean


class Grid(NamedTuple):
    """A tolerance, and how many widths from an expected peak its panels end."""

    tolerance: float
    reach: float


GRIDS = Grid(1e-2, 4.0), Grid(3e-3, 5.5), Grid(3e-4, 3.0), Grid(3e-5, 7.0)


class Integral:
    """The integral of a model's prior over some conditions, with or without its likelihood.

    Each equality gives its last entry in terms of the others. That leaves out a constant factor,
    which is the same with and without the likelihood.
    """

    def __init__(self, model, conditions, with_data):
        self.model, self.with_data = model, with_data
        scales = model.structure.scales
        self.scales = {name: law for name, law in scales.items() if with_data or name != "noise"}
        # z = origin + basis @ (the entries that are left)
        self.basis, self.origin = np.eye(model.structure.size), np.zeros(model.structure.size)
        for normal, level, _, _ in (each for each in conditions if each.is_equality):
            row, last = self._reduced(normal)
            pivot = self.basis[:, last] / row[last]
            self.origin = self.origin + pivot * (level - normal @ self.origin)
            self.basis = np.delete(self.basis - np.outer(pivot, row), last, axis=1)
        self.walls = [each for each in conditions if not each.is_equality]
        self.means, self.variances = model.data.mean(axis=1), model.data.var(axis=1)

    def _reduced(self, normal):
        """Return a linear form's coefficients on the remaining entries, and the last in use."""
        row = normal @ self.basis
        return row, max(np.flatnonzero(np.abs(row) > 1e-12), default=None)

    def _form(self, normal, entries):
        terms = zip(normal @ self.basis, entries, strict=False)
        return sum((weight * entry for weight, entry in terms if weight), normal @ self.origin)

    def _split(self, columns):
        learnt = dict(zip(self.scales, columns, strict=False))
        spread, noise = learnt.get("spread", 1.0), learnt.get("noise", self.model.noise)
        return learnt, spread, noise, columns[len(learnt) :]

    def _log_density(self, columns):
        model, structure = self.model, self.model.structure
        learnt, spread, noise, entries = self._split(columns)
        total = sum(LOG_DENSITIES[self.scales[name]](value) for name, value in learnt.items())
        for normal in np.eye(structure.size):
            z = self._form(normal, entries)
            total = total - np.log(spread) + LOG_DENSITIES[structure.prior](z / spread)
        for row, normal in enumerate(model.design if self.with_data else ()):
            misfit = LINKS[structure.link](self._form(normal, entries), np) - self.means[row]
            # Only normal errors are repeated, and their mean and variance say all.
            log_row = -self.variances[row] / noise**2 / 2 - np.log(noise * model.units["y"][row])
            log_row = log_row + LOG_DENSITIES[structure.errors](misfit / noise)
            total = total + model.data.shape[1] * log_row
        return total

    def _peaks(self, spread, noise, reach):
        """Yield linear forms of z, each with the values at and about a peak of one factor."""
        model, offsets = self.model, (-reach, 0.0, reach)
        for normal in np.eye(model.structure.size):
            yield normal, [offset * spread for offset in offsets]
        error, inverse = noise / np.sqrt(model.data.shape[1]), INVERSES[model.structure.link]
        for normal, mean in zip(model.design, self.means, strict=True) if self.with_data else ():
            yield normal, [root for offset in offsets for root in inverse(mean + offset * error)]

    def _entry_edges(self, axis, reach, outer):
        _, spread, noise, entries = self._split(outer)

        def place(normal, level):
            return np.arcsinh((level - self._form(normal, entries)) / (normal @ self.basis)[axis])

        low, high, cuts = -FARTHEST_ENTRY, FARTHEST_ENTRY, []
        for normal, levels in self._peaks(spread, noise, reach):
            if self._reduced(normal)[1] == axis:
                cuts += [place(normal, level) for level in levels]
        for normal, level, _, _ in self.walls:
            row, last = self._reduced(normal)
            if last == axis and row[axis] > 0:
                low = np.maximum(low, place(normal, level))
            elif last == axis:
                high = np.minimum(high, place(normal, level))
        edges = np.broadcast_arrays(*(np.clip(cut, low, high) for cut in (low, high, *cuts)))
        return np.sort(np.column_stack(edges), axis=1)

    def _scale_edges(self, name, reach, _):
        cuts = [-FARTHEST_SCALE, -reach, 0.0, reach, FARTHEST_SCALE]
        if name == "noise":
            # The noise explains the scatter alone, or the means as well.
            within = self.variances.mean()
            cuts += [np.log(within) / 2, np.log(within + np.mean(self.means**2)) / 2]
        return np.sort(np.clip(cuts, -FARTHEST_SCALE, FARTHEST_SCALE))

    def evaluate(self, grid):
        """Return the logarithm, the nodes as the scales' logarithms and z, and their shares."""
        axes = [
            Axis(partial(self._scale_edges, name, grid.reach), lambda t: (np.exp(t), t))
            for name in self.scales
        ]
        stretch = lambda t: (np.sinh(t), np.log(np.cosh(t)))
        for axis in range(self.basis.shape[1]):
            axes.append(Axis(partial(self._entry_edges, axis, grid.reach), stretch))
        log, points, shares = integrate(self._log_density, axes, grid.tolerance)
        scales, entries = np.split(points, [len(self.scales)], axis=1)
        return log, np.hstack([np.log(scales), self.origin + entries @ self.basis.T]), shares


@dataclass(frozen=True)
class Statistics:
    """Two bounded functions of each coordinate that varies: of its place, and of its spread."""

    varies: np.ndarray
    middle: np.ndarray
    width: np.ndarray

    @classmethod
    def about(cls, points, shares):
        levels, varies = [0.16, 0.5, 0.84], np.ptp(points, axis=0) > 0
        weights = np.broadcast_to(shares[:, None], points.shape)
        marks = np.quantile(points, levels, axis=0, weights=weights, method="inverted_cdf")
        low, middle, high = marks[:, varies]
        return cls(varies, middle, high - low)

    def __call__(self, points):
        scores = (points[..., self.varies] - self.middle) / self.width
        return np.concatenate([scores / np.hypot(1, scores), 1 / (1 + scores**2)], axis=-1)


class Posterior(NamedTuple):
    """The exact means and standard deviations of some statistics."""

    statistics: Statistics
    means: np.ndarray
    deviations: np.ndarray


def _settled(results):
    """Return the first result, on ever finer grids, whose numbers agree with the one before."""
    before = np.nan
    for numbers, result in results:
        if np.max(np.abs(numbers - before)) < ACCURACY:
            return result
        before = numbers
    raise NotConvergedError("no two grids agree")


def _log_integral(model, conditions, with_data):
    logs = (Integral(model, conditions, with_data).evaluate(grid)[0] for grid in GRIDS)
    return _settled((log, log) for log in logs)


def _posteriors(integral):
    statistics = None
    for grid in GRIDS:
        log, points, shares = integral.evaluate(grid)
        statistics = statistics or Statistics.about(points, shares)
        values = statistics(points)
        means = shares @ values
        posterior = Posterior(statistics, means, np.sqrt(shares @ (values - means) ** 2))
        yield np.append(means, log), (log, posterior)


class Answers(NamedTuple):
    posterior: Posterior
    log_evidence: float
    log_bayes_factor: float | None


def answers(model):
    """Integrate a model, or raise `NotConvergedError`."""
    conditions = [model.constraint] if model.constraint else []
    log_joint, posterior = _settled(_posteriors(Integral(model, conditions, with_data=True)))
    evidence = log_joint - _log_integral(model, conditions, with_data=False)
    if not model.hypothesis:
        return Answers(posterior, evidence, None)
    conditions.append(model.hypothesis)
    joint, prior = (_log_integral(model, conditions, with_data) for with_data in (True, False))
    return Answers(posterior, evidence, joint - prior - evidence)
