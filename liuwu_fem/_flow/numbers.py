"""Dimensional analysis: the scales of a flow, as far as they are known before it runs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.parallel import extent
from .._fem.nodes import BULK
from .._fem.serial_mesh import bounding_box
from .._problem.free_energy import Interface
from .._problem.problem import Problem
from .._problem.terms.convection import ComputedConvection
from .._problem.terms.sampling import Sampler

# The speed that a stress S gives a fluid across a length L is some share of S L / η: it is 1/8 in a
# channel, and less around a bubble.
_CREEP = 0.05
_FAR = 0.3  # of the flow's own rate, at which a diffusion counts as far too quick or too slow


class FlowScales(NamedTuple):
    """With L the least width of the domain, and ρ and η the greater of the phases' values.

    Attributes:
        speed: U, an estimate.
        reynolds, capillary, cahn: ρUL/η, ηU/σ and ε/L. One phase has only the first.
    """

    length: float
    speed: float
    reynolds: float
    capillary: float | None
    cahn: float | None


def _speed(stress: float, length: float, density: float, viscosity: float) -> float:
    """What a stress brings about, against viscosity or inertia, whichever resists more."""
    free = math.sqrt(stress / density) / 2 if density else math.inf
    return min(_CREEP * stress * length / viscosity, free)


def flow_scales(problem: Problem, advection: ComputedConvection) -> FlowScales:
    """The speed is the greatest that the boundary, gravity or the tension gives over the run."""
    term, bcs, nodes, grid = advection.term, advection.bcs, advection.nodes, problem.unknowns.grid
    low, high = bounding_box(grid.domain)
    widths = (high - low)[: nodes.width]
    length = float(min(widths[0] * (2 if grid.domain.symmetry == "axial" else 1), *widths[1:]))
    density, viscosity, interface = max(term.density), max(term.viscosity), problem.interface
    gravity, initial = advection.gravity, advection.initial
    speeds, stresses = [initial.greatest(0.0)], [interface.tension / length if interface else 0.0]
    weighs = density if bcs.open or grid.periodic_axes else density - min(term.density)
    for t in advection.times:
        speeds.append(bcs.greatest_speed(t))
        stresses.append(weighs * gravity.greatest(t) * length)
        pressures = [
            Sampler(problem.unknowns, [p.condition.pressure], grid.boundary_site([p.name]))(
                np.empty(0), t
            )
            for p in bcs.open
            if p.condition.pressure
        ]
        least, most = extent(problem.comm, np.hstack([[], *(np.ravel(p[0]) for p in pressures)]))
        stresses.append(max(most - least, 0.0) * length / widths.max())
    driven = max(*speeds, _speed(max(stresses[1:]), length, density, viscosity))
    speed = driven or _speed(stresses[0], length, density, viscosity)
    ratios = (
        (viscosity * speed / interface.tension, interface.width / length) if interface else None
    )
    return FlowScales(
        length, speed, density * speed * length / viscosity, *(ratios or (None, None))
    )


def natural_speed(
    problem: Problem, advection: ComputedConvection, numbers: FlowScales, energy: float
) -> float:
    """A speed beside which any much slower flow is rest, whatever might drive it."""
    term, interface = advection.term, problem.interface
    stress = abs(energy) / problem.unknowns.grid.sizes[BULK]
    stress = interface.tension / numbers.length if interface else stress
    stress += max(term.density) * advection.gravity.greatest(0.0) * numbers.length
    return max(
        numbers.speed, _speed(stress, numbers.length, max(term.density), max(term.viscosity))
    )


def cautions(interface: Interface | None, numbers: FlowScales) -> Iterator[str]:
    """Diffusion must keep the interface in shape, and must leave its motion to the flow."""
    if not (interface and interface.mobility and numbers.speed):
        return
    half, length = (interface.phases.high - interface.phases.low) / 2, numbers.length
    pace = interface.tension / interface.scale / half**2  # times m, over the cube of a length
    most = _FAR * numbers.speed * length**2 / pace
    least = _FAR * numbers.speed / length * interface.width**3 / pace
    advice = f"For this flow, take one between {10 * least:.1g} and {most / 100:.1g}."
    advice = advice if 10 * least < most / 100 else "Lower epsilon too."
    if interface.mobility > most:
        yield (
            f"the mobility of {interface.mobility:.3g} is so large that diffusion, and not the "
            f"flow, moves the interface. {advice}"
        )
    elif interface.mobility < least:
        yield (
            f"the mobility of {interface.mobility:.3g} is too small to keep the interface in shape "
            f"as the flow stretches it, so its tension will be wrong. {advice}"
        )
