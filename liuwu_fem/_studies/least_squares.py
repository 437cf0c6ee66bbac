"""Least squares for a model whose values are noisy, dear, and sometimes missing.

Steps and meshes that adapt make a run's results jitter as its parameters change. That *noise* is
measured, by a twin run with other tolerances. Each difference is then made as wide as the noise
demands, and what error remains in the derivatives decides which directions they cannot see.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._base.arrays import Array, Indices, Mask

_LINEAR, _WIDE = 0.01, 10  # of its start: the bounds on the range in which a parameter is linear
_FIRST_STEP, _STEPS = 0.1, (1e-3, 0.2)  # of a difference, as shares of the parameter's length
_OFFSETS = (1, -1, 2, -2)  # of a difference's points, in the order in which they are tried
_MISMATCH, _MOST_ROUNDS = 5.0, 8  # a difference is taken again if its step is off by this factor
_TOO_WIDE = 1.7  # likewise, for one from which the errors may come
_CLEAR = 1e3  # times the noise: the effect that a parameter near 0 must have over its length
_BLIND = 2.0  # times its own error: a derivative below this shows nothing
_RADIUS = 1.0  # of the first trust region, in the variables asinh(p / a)
_THERE = 0.01  # of the lengths: a step that is so short ends each of the two phases
_SETTLED = 0.1  # of a standard error, for the last step
_TELLING = 1.5  # times the scatter: a residual along a faint direction that shows it to be real
_MOST_STALLS = 3


class Trial(NamedTuple):
    values: tuple[float, ...]
    is_twin: bool = False


class Observed(NamedTuple):
    """The data. An error that is not known is NaN, and `columns` numbers each point's column."""

    values: Array
    errors: Array
    columns: Indices


class Unfinished(Exception):
    """The search has ended with no minimum. Its message is the reason."""


class _Converged(Exception):
    pass


class Slopes(NamedTuple):
    """The derivatives at a point, with a column for each parameter, and the differences' steps."""

    at: Array
    matrix: Array
    bends: Array  # the second derivatives, which are 0 if the order is 1
    steps: Array
    order: int


class Uncertainty(NamedTuple):
    errors: Array
    correlation: Array
    is_undetermined: Mask


class Search:
    """The search for the best values, which SciPy's trust region method leads.

    Attributes:
        best, model: the best values so far, and the model's values there.
        results: what each trial has given, which is None if it failed.
        sigmas: the error of each point, which is given or else follows from its column's scatter.
    """

    def __init__(
        self,
        run: Callable[[Sequence[Trial]], Sequence[Array | None]],
        observed: Observed,
        start: Array,
        bounds: tuple[Array, Array],
        least_noise: float,
        improved: Callable[[], None] = lambda: None,
        guess: Array | None = None,
    ) -> None:
        """`run` does some trials side by side. `least_noise` is a share of the variation.

        The user's first `guess` tells each parameter's scale, if the start is an earlier result.
        """
        self._guess = np.abs(start if guess is None else guess)
        self._run, self._observed, self._start = run, observed, start
        # The user's bounds, those in force, and those beyond which the last differences failed.
        self._limits = self._bounds = self._walls = np.array(bounds)
        self._follows_faint = True
        self._least_noise, self._improved = least_noise, improved
        self.results: dict[Trial, Array | None] = {}
        self.best, self.model = start, np.full(len(observed.values), np.nan)
        sizes = self._by_column(self._varying(observed.values))
        self.sigmas = np.where(np.isnan(observed.errors), sizes + (sizes == 0), observed.errors)
        self._scales = self.sigmas
        self._jitter, self._order = np.zeros(len(self.model)), 1
        self._slopes: Slopes | None = None

    def _by_column(self, values: Array) -> Array:
        """At each point, the root mean square of its column."""
        columns = self._observed.columns
        return np.asarray(np.sqrt(np.bincount(columns, values**2) / np.bincount(columns))[columns])

    def _varying(self, values: Array) -> Array:
        """How far each value is from its column's mean. Even a constant column has some size."""
        columns = self._observed.columns
        means = (np.bincount(columns, values) / np.bincount(columns))[columns]
        return np.hypot(values - means, 0.01 * means)

    def _norm(self, values: Array) -> float:
        return float(np.linalg.norm(values / self.sigmas))

    def _found(self, points: Sequence[Array], twins: Sequence[Array] = ()) -> list[Array | None]:
        trials = [Trial(tuple(point.tolist())) for point in points]
        trials += [Trial(tuple(point.tolist()), True) for point in twins]
        if new := [trial for trial in dict.fromkeys(trials) if trial not in self.results]:
            self.results.update(zip(new, self._run(new), strict=True))
        return [self.results[trial] for trial in trials]

    def _misfit(self, model: Array) -> float:
        return self._norm(model - self._observed.values)

    @property
    def _freedom(self) -> int:
        return max(len(self.model) - len(self.best), 1)

    @property
    def misfit(self) -> float:
        """The root mean square of the residuals, each divided by its error or its column's size."""
        return float(np.sqrt(np.mean(((self.model - self._observed.values) / self._scales) ** 2)))

    @property
    def chi_squared(self) -> float:
        return self._misfit(self.model) ** 2 / self._freedom

    def _tried(self, point: Array, slack: float = 0.0) -> Array | None:
        """The model at a point, which becomes the best unless it is worse by more than `slack`."""
        (model,) = self._found([point])
        if model is None or model is self.model:
            return model
        if not self._misfit(model) >= self._misfit(self.model) + slack:
            self.best, self.model = point, model
            self._improved()
        return model

    def _measure_noise(self) -> None:
        _, twin = self._found([self.best], [self.best])
        self._jitter = self._jitter if twin is None else twin - self.model

    @property
    def _noises(self) -> Array:
        """The noise at each point."""
        least = self._least_noise * self._varying(self.model)
        least += 1e-13 * self._varying(self._observed.values)
        return np.maximum(self._by_column(self._jitter), self._by_column(least))

    @property
    def _noise(self) -> float:
        return max(self._norm(self._noises), 1e-100)

    @property
    def _reach(self) -> float:
        """How much the model or the data varies."""
        return (
            max(self._norm(self._varying(own)) for own in (self.model, self._observed.values))
            or 1.0
        )

    def _effects(self, slopes: Slopes) -> Array:
        return np.asarray(np.linalg.norm(slopes.matrix / self.sigmas[:, None], axis=0))

    def _lengths(self, slopes: Slopes | None) -> Array:
        """For each parameter, the change over which the model may be far from linear."""
        (low, high), size, first = self._limits, np.abs(self.best), self._guess
        usual = np.select(
            [size > 0, first > 0, high - low < math.inf], [size, first, high - low], 1
        )
        if slopes is not None:
            effects = self._effects(slopes)
            bends = np.linalg.norm(slopes.bends / self.sigmas[:, None], axis=0)
            bends = np.maximum(bends - 3 * self._noise / slopes.steps**2, 0)
            with np.errstate(all="ignore"):  # one that is near 0 may be an offset, with more room
                room = np.fmin(_CLEAR * self._noise / effects, effects / bends)
                room = np.maximum(size, np.where(first, np.minimum(room, first), room))
                usual = np.where(effects, np.minimum(room, self._reach / effects), usual)
        return np.asarray(np.minimum(usual, high - low))

    def _ideal_steps(self, slopes: Slopes | None) -> Array:
        """The steps at which noise and curvature spoil a central difference alike."""
        lengths = self._lengths(slopes)
        if slopes is None:
            return _FIRST_STEP * lengths
        shares = 3 * self._noise / np.maximum(self._effects(slopes) * lengths, self._noise)
        return np.asarray(lengths * np.cbrt(shares).clip(*_STEPS))

    def _differences(self, steps: Array) -> Array:
        """The slopes and the bends. A column is NaN if too many of its points have failed."""
        (low, high), axes, order = self._limits, np.eye(len(steps)), self._order
        self._walls = np.array(self._limits)
        sides = [
            [k for k in _OFFSETS if low[i] <= self.best[i] + k * step <= high[i]]
            for i, step in enumerate(steps)
        ]
        while True:
            pairs = [(i, k) for i, own in enumerate(sides) for k in own[:order]]
            models = self._found([self.best + k * steps[i] * axes[i] for i, k in pairs])
            rises = {
                p: own - self.model for p, own in zip(pairs, models, strict=True) if own is not None
            }
            if len(rises) == len(pairs):
                break
            for i, k in set(pairs) - rises.keys():
                sides[i] = [own for own in sides[i] if own not in (k, 2 * k)]
                self._walls[int(k > 0), i] = self.best[i]
        found = np.zeros((2, len(self.model), len(steps)))
        for i, own in enumerate(sides):
            if len(own) < order:
                found[:, :, i] = np.nan
                continue
            offsets = np.array(own[:order])
            taylor = np.column_stack([offsets, offsets**2 / 2])[:, :order]
            found[:order, :, i] = np.linalg.solve(taylor, [rises[i, k] for k in own[:order]])
        return np.asarray(found / [[steps], [steps**2]])

    def _differentiate(self, steps: Array) -> Slopes:
        """Find the slopes at the best point, and again with any step that they show to be poor."""
        for _ in range(_MOST_ROUNDS):
            matrix, bends = self._differences(steps)
            slopes = Slopes(self.best, matrix, bends, steps, self._order)
            if (has_failed := np.isnan(matrix[0])).any():
                steps = np.where(has_failed, steps / 10, steps)
                continue
            self._slopes, ideal = slopes, self._ideal_steps(slopes)
            widest = _MISMATCH if self._order == 1 or self.best is self._start else _TOO_WIDE
            if not (is_poor := (ideal > _MISMATCH * steps) | (steps > widest * ideal)).any():
                break
            steps = np.where(is_poor, ideal, steps)
        if self._slopes is None or self._slopes.at is not self.best:
            raise Unfinished("the runs on both sides of its best values fail.")
        return self._slopes

    def _decomposed(self, slopes: Slopes) -> tuple[Array, Array, Array, Array]:
        """The singular value decomposition of the slopes, in units of their errors, and those."""
        bends = (slopes.steps / self._lengths(slopes)).clip(max=1) ** 2 / 6
        doubts = self._noise / slopes.steps + bends * self._effects(slopes)
        scaled = slopes.matrix / self.sigmas[:, None] / doubts
        return *np.linalg.svd(scaled, full_matrices=False), doubts

    def _jacobian(self, slopes: Slopes) -> Array:
        """The slopes without what they cannot see, above rows that keep a step from going there."""
        left, sizes, right, doubts = self._decomposed(slopes)
        is_seen, pulls = sizes > _BLIND, left.T @ self._residuals(self.model)[: len(left)]
        if self._follows_faint:  # a valley may be nearly flat far from the minimum
            is_seen |= np.abs(pulls) > _TELLING * math.sqrt(self.chi_squared) + self._noise
        return np.vstack([left * (sizes * is_seen) @ right, np.eye(len(doubts))]) * doubts

    def _residuals(self, model: Array | None) -> Array:
        misses = np.nan * self.sigmas if model is None else model - self._observed.values
        return np.append(misses / self.sigmas, 0 * self.best)

    def _gauss_newton(self, slopes: Slopes) -> tuple[Array, float, float]:
        """Where a full step leads, its share of the lengths, and how far it moves the residuals."""
        jacobian, lengths = self._jacobian(slopes), self._lengths(slopes)
        units = np.linalg.norm(jacobian, axis=0)
        room = tuple((self._bounds - self.best) * units)
        found = optimize.lsq_linear(jacobian / units, -self._residuals(self.model), room, "bvls")
        step, ends = found.x / units, [found.active_mask < 0, found.active_mask > 0]
        target = np.select(ends, [*self._bounds], (self.best + step).clip(*self._bounds))
        return target, float(np.abs(step / lengths).max()), float(np.linalg.norm(jacobian @ step))

    def _distance(self, slopes: Slopes) -> float:
        """How far the best point is from that of some slopes, as a share of the lengths."""
        return float(np.abs((self.best - slopes.at) / self._lengths(slopes)).max())

    def _linearise(self) -> Slopes:
        """Find the slopes at the best point. Differences are central once the minimum is close."""
        slopes = self._slopes
        if slopes is None or self._distance(slopes) > _THERE:
            slopes = self._differentiate(self._ideal_steps(slopes))
        elif slopes.order < self._order:  # the points on one side may serve again
            slopes = self._differentiate(slopes.steps)
        _, share, gain = self._gauss_newton(slopes)
        noise, scatter = self._noise, math.sqrt(self.chi_squared)
        is_lost = gain <= noise + math.sqrt(2 * scatter * noise)  # no run could show the progress
        if self._order == 1 and (share <= _THERE or is_lost):
            self._sharpen()
            return self._linearise()
        if self._order == 2 and (is_lost or (gain <= _SETTLED * scatter and share <= _THERE)):
            raise _Converged
        return slopes

    def _linear_ranges(self, slopes: Slopes) -> Array:
        """For each parameter p, the a for which the model is most nearly linear in asinh(p / a).

        So a rate is sought by its logarithm, and an offset may change its sign.
        """
        effects, size = np.maximum(self._effects(slopes), 1e-100), np.abs(self.best)
        along = -np.sum(slopes.matrix * slopes.bends / self.sigmas[:, None] ** 2, axis=0) / effects
        share = (self.best * along - 3 * size * self._noise / slopes.steps**2) / effects
        widest = np.clip(self._reach / effects, size, _WIDE * size + 1e100 * (size == 0))
        ideal = size * np.sqrt(1 / share.clip(1e-9, 1) - 1)
        return np.where(
            size, ideal.clip(_LINEAR * size, widest), np.where(effects > 1e-100, widest, 1)
        )

    def _sharpen(self) -> None:
        self._order = 2
        self._measure_noise()

    def _descend(self) -> None:
        """Take steps until they stall, or until `_linearise` finds that they have converged."""
        origin, slopes = self.best, self._linearise()
        lengths = self._lengths(slopes)
        soft = self._soft
        # SciPy takes its first radius from the size of x.
        first = np.full(len(origin), _RADIUS / math.sqrt(len(origin)))
        shift = np.arcsinh(origin / soft) - first

        def point(x: Array) -> Array:
            is_origin = np.abs(x - first).max() < 1e-8  # SciPy moves a start off its bound
            return origin if is_origin else (soft * np.sinh(x + shift)).clip(*self._bounds)

        def jacobian(x: Array) -> Array:
            return np.asarray(self._jacobian(self._linearise()) * np.hypot(soft, point(x)))

        with np.errstate(all="ignore"):
            low, high = np.arcsinh(self._bounds / soft) - shift
            optimize.least_squares(
                lambda x: self._residuals(self._tried(point(x))),
                first.clip(low, high),
                jacobian,
                (low, high),
                x_scale=1.0,
                xtol=3e-4 * min((lengths / np.hypot(soft, origin)).min(), 1),
                ftol=None,
                gtol=None,
                max_nfev=10**6,
            )

    def _reweigh(self) -> bool:
        """Take each unknown error from its column's scatter. Return whether the weights change."""
        errors, old = self._observed.errors, self.sigmas
        scatter = self._by_column(self.model - self._observed.values)
        scatter = np.maximum(scatter * math.sqrt(len(errors) / self._freedom), self._noises)
        self.sigmas = np.where(np.isnan(errors), np.where(scatter, scatter, old), errors)
        return bool(np.ptp(np.log(self.sigmas / old)) > 0.03)

    def _finish(self) -> None:
        """Take the last step. Amid much noise it may be so long that the slopes have changed."""
        slopes = self._slopes
        assert slopes is not None
        self._tried(self._gauss_newton(slopes)[0], self._noise)
        if self._distance(slopes) > 3 * _THERE:
            self._differentiate(self._ideal_steps(slopes))
        self._reweigh()

    def so_far(self) -> "Search":
        """A copy whose errors follow from the present scatter, even if the search has not ended."""
        view = copy.copy(self)
        view._reweigh()
        return view

    def minimise(self) -> None:
        """Find the best values, or raise `Unfinished`. The model must have a value at the start."""
        self._tried(self._start)
        self._measure_noise()
        self._order = 2
        self._soft = self._linear_ranges(self._differentiate(self._ideal_steps(None)))
        self._order, stalls = 1, 0
        while stalls <= _MOST_STALLS:
            try:
                self._descend()
            except _Converged:
                if self._bounds is not self._limits:
                    self._bounds = self._limits
                elif not self._reweigh():
                    return self._finish()
            else:  # a parameter that has run into failures now waits, while the others move
                stalls, self._follows_faint = stalls + 1, self._order == 1
                self._sharpen()
                is_open = self._walls[0] < self._walls[1]
                self._bounds = np.where(is_open, self._walls, self._limits)
        raise Unfinished("its derivatives point to better values, but no run there is better.")

    def uncertainty(self) -> Uncertainty:
        """The standard errors and the correlations, from the last slopes that were found."""
        count, (low, high) = len(self.best), self._bounds
        if self._slopes is None:
            return Uncertainty(np.full(count, np.inf), np.eye(count), np.zeros(count, bool))
        _, sizes, right, doubts = self._decomposed(self._slopes)
        is_seen = sizes > _BLIND
        seen, unseen = right[is_seen] / sizes[is_seen, None], right[~is_seen]
        inner, outer = seen.T @ seen, unseen.T @ unseen
        is_free = np.diag(outer) > _BLIND**2 * np.diag(inner)
        inner = np.where(np.outer(is_free, is_free), outer, inner * np.outer(~is_free, ~is_free))
        spreads = np.sqrt(np.diag(inner))
        errors = np.where(is_free, np.inf, spreads / doubts)
        size = np.where(self._guess, np.maximum(np.abs(self.best), self._guess), np.inf)
        is_undetermined = is_free | (errors > np.minimum(size, high - low))
        return Uncertainty(
            errors, (inner / np.outer(spreads, spreads)).clip(-1, 1), is_undetermined
        )
