"""The matrix D, which follows the field when a mobility does."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._arrays import Array, Indices
from .._formulas.program import Program, at_points
from .._model import Model
from .._space.assembly import MatrixAssembler, assemble_vector
from .._space.domain import Domain
from .._space.nodes import Space


class Dissipation:
    """Mobilities enter the form as P1 functions, so that no formula is ever compiled."""

    def __init__(self, domain: Domain, model: Model, space: Space) -> None:
        self._domain, self._model, self._space, self._nodes = domain, model, space, domain._nodes
        formulas = model._terms.mobility, model._terms.wall_mobility
        self._places: list[slice | Indices] = [slice(None), self._nodes.on_wall]
        self._programs = [
            Program([formula], "u", at_points(self._nodes.points[:, place]))
            for formula, place in zip(formulas, self._places, strict=True)
        ]
        self.is_uniform = all(formula.is_number for formula in formulas)
        self.follows_field = model._terms.mobility_follows_field
        if self.is_uniform:
            self._coefficients = [domain.constant(formula.value) for formula in formulas]
        else:
            self._coefficients = self._pair()
            for coefficient in self._coefficients:
                coefficient.x.array[:] = 1.0
        compiled = self._compiled(ufl.TrialFunctions(domain.space))
        assembler = MatrixAssembler(compiled, space, space)
        self.operator = assembler.operator
        self._assembler = None if self.is_uniform else assembler
        self.present_mobilities = self.mobilities(np.zeros(self._nodes.size))  # of `operator`

    def _pair(self) -> list[Any]:
        return [fem.Function(self._domain.bulk_space), fem.Function(self._domain.wall_space)]

    def _compiled(self, w: Any) -> list[tuple[list[int], Any]]:
        v = ufl.TestFunctions(self._domain.space)
        form = forms._dissipation(self._domain, self._model, self._coefficients, w, v)
        return self._domain._compiled(form)

    def mobilities(self, u: Array) -> list[Array]:
        """m at the nodes, and mΓ at those of the wall."""
        pairs = zip(self._programs, (u[place] for place in self._places), strict=True)
        return [program(values)[0] + np.zeros(len(values)) for program, values in pairs]

    def _set_coefficients(self, u: Array) -> None:
        for side, values in enumerate(self.mobilities(u)):
            at_nodes = np.zeros(len(u))
            at_nodes[self._places[side]] = values
            self._coefficients[side].x.array[:] = self._nodes.traced.values(at_nodes)[side]

    def update(self, u: Array) -> None:
        """Make `operator` D(u)."""
        if self._assembler is not None:
            self._set_coefficients(u)
            self.operator = self._assembler.assemble()
            self.present_mobilities = self.mobilities(u)
            if not self.follows_field:
                self._assembler = None

    @functools.cached_property
    def _action(self) -> tuple[list[Any], list[tuple[list[int], Any]]]:
        w = self._pair()
        return w, self._compiled(w)

    def times(self, u: Array, w: Array) -> Array:
        """D(u) w, which is much cheaper than the matrix."""
        if not self.follows_field:
            return self.operator @ w
        self._set_coefficients(u)
        functions, compiled = self._action
        for function, values in zip(functions, self._space.values(w), strict=True):
            function.x.array[:] = values
        return assemble_vector(compiled, self._space)
