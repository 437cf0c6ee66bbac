"""What a velocity adds to the right side of each field's equation, in UFL.

The velocity may be any UFL vector: a given function, an unknown, or a test function. With a test
function in its place, and the potentials as `v`, the same forms give the work done on the fluid.
"""

import ufl

from .._symbolic.form_domain import FormDomain, Function
from .kinds import Functions
from .lowered import FieldSpec, LoweredModel
from .weak_forms import surface_gradient, total


def carried_fields(lowered: LoweredModel) -> list[FieldSpec]:
    """The fields and sectors that have an equation of motion. A trace on a static wall has none."""
    return [field for field in lowered.balances if field.tie != "zero"]


def in_bulk(domain: FormDomain, velocity: Function, held: Function, test: Function) -> ufl.Form:
    """The convection (φ v, ∇ν)Ω of the field φ, which is `held`, for the test function ν."""
    return held * ufl.dot(velocity, ufl.grad(test)) * domain.dx


def along_wall(
    domain: FormDomain, velocity: Function, held: Function, test: Function, as_density: bool = True
) -> ufl.Form:
    """The convection of the field ψ, which is `held`, for functions on the wall's own mesh.

    For the test function η, it is (ψ v, ∇Γ η)Γ if ψ is a density, and −(v·∇Γ ψ, η)Γ otherwise.
    """
    gauss = ufl.Measure("dx", domain.wall_mesh)
    if as_density:
        return held * ufl.dot(velocity, surface_gradient(domain, test)) * gauss
    return -ufl.dot(velocity, surface_gradient(domain, held)) * test * gauss


def through_boundary(
    domain: FormDomain,
    velocity: Function,
    leaving: Function,
    entering: Function,
    test: Function,
    measure: ufl.Measure,
) -> ufl.Form:
    """The flux −(φ v·n, ν), in which φ is `leaving` at an outlet and `entering` at an inlet."""
    outward = ufl.dot(velocity, domain.normal)
    if entering is leaving:
        return -leaving * outward * test * measure
    flux = leaving * ufl.max_value(outward, 0) + entering * ufl.min_value(outward, 0)
    return -flux * test * measure


def inside(
    domain: FormDomain,
    lowered: LoweredModel,
    velocity: Function,
    wall_velocities: Functions,
    u: Functions,
    v: Functions,
) -> ufl.Form:
    """The terms of all the fields, in the bulk and along the wall.

    Each field or sector on the wall has its velocity by name, which is 0 outside the sector. A
    field with no function in `v` is left out.
    """
    forms = []
    for field in (field for field in carried_fields(lowered) if field.name in v):
        if field.on == "bulk":
            forms.append(in_bulk(domain, velocity, u[field.name], v[field.name]))
        elif field.name in wall_velocities:
            functions = wall_velocities[field.name], u[field.whole], v[field.name]
            forms.append(along_wall(domain, *functions, as_density=field.is_density))
    return total(forms)
