"""What a user should know before trusting a run."""

import math
from collections.abc import Iterator

from .._arrays import Array
from .._parallel import largest
from .curvature import extremes
from .system import System


def _spacing(system: System, weights: Array, dimension: int) -> float:
    """The distance between nodes where they are sparse, from the volume that each stands for."""
    return float(largest(system.comm, weights.max(initial=0))[0] ** (1 / dimension))


def cautions(system: System, u: Array) -> Iterator[str]:
    model, dimension = system.model, system.domain.dimension
    (bulk, *walls), (concavity, *wall_concavities) = system.densities, extremes(system, u, -1)

    # For the double well these lengths are ε, and δ√κ or εδ.
    h = _spacing(system, bulk.weights, dimension)
    if concavity and h > 1.3 * (width := math.sqrt(model.epsilon / concavity)):
        yield (
            f"the mesh is too coarse for epsilon: its nodes are up to {h:.3g} apart, and "
            f"interfaces will stick to them. Refine to h = {width:.3g} or less, or raise epsilon."
        )
    if concavity := max(wall_concavities, default=0.0):
        h = max(_spacing(system, wall.weights, dimension - 1) for wall in walls)
        stiffness = model._terms.delta * model.kappa
        length = max(math.sqrt(stiffness / concavity), model.epsilon / concavity)
        if h > 2 * length:  # then a flip from node to node gains more than its gradients cost
            yield (
                f"the mesh is too coarse for the wall's own length, {length:.3g}: its nodes are up "
                f"to {h:.3g} apart, so psi may flip from node to node. Refine it, or raise kappa."
            )

    wets = any(potential.kind == "wetting" for potential in model._terms.potentials.values())
    if wets and walls and (model.kappa or model.wall.conserves == "each"):
        yield (
            "a droplet will not reach the wetting angle: that takes kappa = 0 and a wall that "
            'does not conserve psi, such as "allen-cahn" or "static".'
        )
