"""The campaign's reference: finite differences, stepped by SciPy. It imports nothing of ours."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import sympy
from campaign_models import Kinetics
from scipy.integrate import LSODA, Radau
from scipy.optimize import approx_fprime, root
from scipy.special import exprel

X, T = sympy.symbols("x t")
MEAN, RATE = sympy.Function("mean"), sympy.Function("dt")
_MOST_STEPS = 200_000


class Reference:
    """The equations of a model on its grid. The unknowns are ordered node by node."""

    def __init__(self, model: Kinetics, nudge: float = 0.0) -> None:
        """Each rate is multiplied by 1 ± `nudge`, to see how well conditioned the model is."""
        self.model, self.names = model, list(model.start)
        nodes = model.cells + 1 if model.cells > 1 else 1
        self.x, self._h = np.linspace(0, model.length, nodes), model.length / model.cells
        self._widths = np.full(nodes, self._h)
        self._widths[[0, -1]] = self._h / 2
        self._symbols = sympy.symbols(self.names)
        self._diffusion = np.array([model.diffusion.get(name, 0.0) for name in self.names])
        self._is_bulk = np.array([name not in model.on_wall for name in self.names])
        self._inflow = np.array([model.inflow.get(name, 0.0) for name in self.names])
        self._is_global = np.array([name in model.on_global for name in self.names])
        capacities = np.array([model.capacity.get(name, 1.0) for name in self.names])
        self._capacity = np.where(capacities > 0, capacities, 1.0)
        self._fixed = np.full((nodes, len(self.names)), np.nan)
        for node, values in ((0, model.left), (-1, model.right)):
            self._fixed[node] = [values.get(name, np.nan) for name in self.names]
        self._exists = np.ones(self._fixed.shape, dtype=bool)
        self._exists[1:] = self._is_bulk & ~self._is_global
        self._moves = self._exists & np.isnan(self._fixed)
        self._is_algebraic = self._moves & (capacities == 0)
        self._guess, self._inverse = np.zeros(0), np.zeros((0, 0))
        self._uses = {f for f in (MEAN, RATE) if any(f"{f}(" in r for r in model.reactions)}
        rates = sympy.symbols([f"rate_of_{name}" for name in self.names])
        by_rate = {RATE(u): rate for u, rate in zip(self._symbols, rates, strict=True)}
        functions = [{"mean": lambda f: np.average(f, weights=self._widths)}, "numpy"]
        self._terms, self._switches = [], set[float]()
        signs = np.random.default_rng(0).choice([-1, 1], len(model.reactions))
        for (rate, changes, at_wall), sign in zip(model.terms(), signs, strict=True):
            formula, shares = self._parsed(rate), np.zeros((nodes, len(self.names)))
            shares[: 1 if at_wall else nodes] = [changes.get(name, 0) for name in self.names]
            if at_wall:
                shares[0, self._is_bulk] /= self._widths[0]  # a global field adds up the nodes'
            for test in formula.atoms(sympy.core.relational.Relational):
                if test.free_symbols == {T}:
                    real = sympy.Symbol("t", real=True)
                    self._switches |= {
                        *map(float, sympy.solve((test.lhs - test.rhs).subs(T, real)))
                    }
            function = sympy.lambdify(
                [T, X, *self._symbols, *rates], formula.subs(by_rate), functions
            )
            if any(X in t.free_symbols for t in formula.atoms(sympy.core.relational.Relational)):
                function = self._averaged(function)
            self._terms.append((function, (1 + sign * nudge) * shares))

    def _averaged(self, rate: Callable) -> Callable:
        """A rate that jumps with x is averaged over each hat. Jumps lie at 20ths of a cell."""
        offsets = np.linspace(-0.975, 0.975, 40)[:, None]
        places = self.x + self._h * offsets
        hats = (1 - np.abs(offsets)) * ((places > 0) & (places < self.model.length))
        return lambda t, _, *u: (hats * rate(t, places, *u)).sum(axis=0) / hats.sum(axis=0)

    def _parsed(self, text: float | str) -> sympy.Expr:
        """A root counts as 0 below 0, where the solver's trial values may stray."""
        known = dict(zip(self.names, self._symbols, strict=True))
        known |= {"mean": MEAN, "dt": RATE}
        known["where"] = lambda test, a, b: sympy.Piecewise((a, test), (b, True))
        return sympy.sympify(text, known).replace(
            lambda e: e.is_Pow and e.exp.is_number and 0 < e.exp < 1,
            lambda e: sympy.Max(e.base, 0) ** e.exp,
        )

    def _fluxes(self, u: np.ndarray) -> np.ndarray:
        """The fluxes between the nodes, and at the ends. A drift's is Scharfetter-Gummel."""
        speed, index = self.model.velocity * self._is_bulk * self._capacity, self.names.index
        slopes = np.diff(u, axis=0) / self._h
        inner = speed * (u[1:] + u[:-1]) / 2 - self._diffusion * slopes
        for name, row in self.model.cross.items():
            inner[:, index(name)] -= sum(D * slopes[:, index(other)] for other, D in row.items())
        for name, row in self.model.drift.items():
            own, D = u[:, index(name)], self._diffusion[index(name)]
            peclet = sum(chi * slopes[:, index(other)] for other, chi in row.items()) * self._h / D
            forth, back = own[:-1] / exprel(peclet), own[1:] / exprel(-peclet)
            inner[:, index(name)] = D / self._h * (forth - back)
        return np.vstack([speed * self._inflow, inner, speed * u[-1]])

    def _rate(self, t: float, y: np.ndarray) -> np.ndarray:
        u = y.reshape(len(self.x), -1)
        u, rate = np.where(self._is_global, u[0], u), np.zeros(u.shape)
        for _ in range(1 + (RATE in self._uses)):  # the second pass knows the rates that it uses
            gain = np.zeros(u.shape)
            for function, shares in self._terms:
                gain += np.reshape(function(t, self.x, *u.T, *rate.T), (-1, 1)) * shares
            gain[0, self._is_global] = self._widths @ gain[:, self._is_global]
            if len(u) > 1:
                gain -= np.diff(self._fluxes(u), axis=0) / self._widths[:, None]
            rate = gain / self._capacity * self._moves
        return rate.ravel()

    def _residual(self, values: np.ndarray, t: float, u: np.ndarray) -> np.ndarray:
        u[self._is_algebraic] = values
        return self._rate(t, u).reshape(u.shape)[self._is_algebraic]

    def _completed(self, t: float, y: np.ndarray) -> np.ndarray:
        """The fields, of which those with no rate are solved for by the chord method."""
        u, values = y.reshape(len(self.x), -1).copy(), self._guess
        for count in range(1, 40 * self._is_algebraic.any()):
            if count % 5 == 0 or not self._inverse.size:
                self._inverse = np.linalg.inv(
                    np.atleast_2d(approx_fprime(values, self._residual, 1e-7, t, u))
                )
            values = values - (change := self._inverse @ self._residual(values, t, u))
            if np.abs(change).max() <= 1e-10 * np.abs(values).max():
                self._guess = values
                break
        u[self._is_algebraic] = values
        return u

    def start(self) -> np.ndarray:
        """The given start, with the fixed values, and with the fields of no rate solved for."""
        formulas = (self._parsed(value) for value in self.model.start.values())
        u = np.column_stack([sympy.lambdify(X, f)(self.x) + 0.0 * self.x for f in formulas])
        u = np.where(np.isnan(self._fixed), u, self._fixed)
        if self._is_algebraic.any():
            self._guess = root(self._residual, u[self._is_algebraic], (0.0, u), "lm").x
        return self._completed(0.0, u)

    def _steps(self, method: type, stops: list[float], tolerance: float):
        """Yield the time and the fields after each step."""
        y, count = self.start().ravel().astype(float), len(self.names)
        options = {"rtol": tolerance, "atol": 1e-80 if method is LSODA else 1e-30}
        if any("sqrt" in line or "^0.5" in line for line in self.model.reactions):
            options["atol"] = 1e-11  # such a field reaches 0, so no relative accuracy can be had
        is_banded = not (self._is_global.any() or self._is_algebraic.any() or self._uses)
        if method is LSODA and len(self.x) > 1 and is_banded:
            options |= {"lband": 2 * count - 1, "uband": 2 * count - 1}
        for begin, end in itertools.pairwise([0.0, *stops]):

            def rate(t: float, y: np.ndarray, begin: float = begin, end: float = end) -> np.ndarray:
                t = min(max(begin + t, begin * (1 + 1e-14)), end * (1 - 1e-14))
                return self._rate(t, self._completed(t, y)) * ~self._is_algebraic.ravel()

            solver = method(rate, 0.0, y, end - begin, first_step=1e-20 * (end - begin), **options)
            for _ in range(_MOST_STEPS):
                solver.step()
                if solver.status == "failed" or not np.isfinite(y := solver.y).all():
                    raise ArithmeticError("the reference failed")
                is_over = solver.status == "finished"
                yield end if is_over else -1.0, self._completed(begin + solver.t, y)
                if is_over:
                    break
            else:
                raise ArithmeticError("the reference took too many steps")

    def solve(self, times: list[float], tolerance: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
        """The fields by time, node and name, and the least and greatest value that each took."""
        stops = sorted({*times, *(t for t in self._switches if 0 < t < times[-1])})
        exists = self._exists
        for method in (LSODA, Radau):
            found, low, high = [], self.start(), self.start()
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                    for t, u in self._steps(method, stops, tolerance):
                        low, high = np.minimum(low, u), np.maximum(high, u)
                        found += [np.where(exists, u, np.nan)] * (t in times)
            except (ArithmeticError, ValueError):
                if method is Radau:
                    raise
            else:
                break
        ends = low.min(0, where=exists, initial=np.inf), high.max(0, where=exists, initial=-np.inf)
        return np.array(found), np.array(ends)
