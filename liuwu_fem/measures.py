"""Measures of a run, such as a contact angle or a droplet's volume.

Each function takes a snapshot, which is the mesh that `bulk()` or `wall()` of a loaded run returns.
You may also pass a `State` of a running simulation, in place of either. Under MPI, every rank must
then make the call, and every rank gets the result.

The argument `field` names the field to measure, which is written φ below, or ψ on the wall. The
default is `phi` or `psi`, or else the only field that there is.

The argument `level` is the field's value on the interface. The default is midway between the
field's two wells. If it has none, the default is 0 if the field crosses 0, and otherwise the middle
of its range.

If the domain has a symmetry, then areas, volumes, means and norms are those of the whole body that
the mesh stands for.
"""

from ._post.measures.angles import contact_angle
from ._post.measures.distances import distance_over_time, l2_distance
from ._post.measures.layers import profile, wetting_layer
from ._post.measures.phases import (
    coarsening_length,
    droplet_volumes,
    interface_area,
    phase_centre,
    phase_mean,
    phase_volume,
    wetted_area,
    wetted_length,
)
from ._post.measures.spectra import regular_array, structure_factor, structure_moment

__all__ = [
    "coarsening_length",
    "contact_angle",
    "distance_over_time",
    "droplet_volumes",
    "interface_area",
    "l2_distance",
    "phase_centre",
    "phase_mean",
    "phase_volume",
    "profile",
    "regular_array",
    "structure_factor",
    "structure_moment",
    "wetted_area",
    "wetted_length",
    "wetting_layer",
]
