"""Measures a state and its snapshots, on however many ranks it is given."""

import sys

import numpy as np
import pytest

import liuwu_fem
from liuwu_fem import Domain, InputError, Model, Simulation, Writer, measures
from liuwu_fem._io import snapshots, writer
from liuwu_fem._simulation import state as states


def with_a_vector(state, arrays_of=states.arrays_of):
    arrays = arrays_of(state)
    arrays["bulk"]["vector"] = np.outer(arrays["bulk"]["phi"], [1, 2, 3])
    return arrays


states.arrays_of = writer.arrays_of = with_a_vector
domain = Domain.rectangle((2, 1), (40, 20), walls=["bottom"], periodic=["x"])
if domain.comm.size > 1:
    snapshots.MOST_GATHERED = 10
start = "0.6 + (0.5 - sqrt(min(abs(x - 0.2), abs(x - 2.2))^2 + (y + 0.1)^2))/4"
model = Model(1, potential="(phi - 0.2)^2*(phi - 1)^2")
simulation = Simulation(domain, model, start, history={"angle": measures.contact_angle})
state = simulation.state
with Writer(simulation, sys.argv[1]) as output:
    output.write(state)
run = liuwu_fem.load(sys.argv[1])


def everything(bulk, wall):
    return np.hstack(
        [
            measures.phase_mean(bulk, "vector") / measures.phase_mean(bulk, "phi"),
            measures.contact_angle(bulk, wall),
            measures.wetted_area(wall),
            measures.droplet_volumes(bulk),
            measures.droplet_volumes(wall, field="psi"),
            measures.phase_centre(bulk),
            measures.interface_area(bulk),
            measures.wetting_layer(bulk, wall, 0.52),
            measures.structure_moment(bulk),
            measures.structure_moment(wall, field="mu_wall"),
            *measures.profile(bulk, "y", 4, field="mu"),
            measures.regular_array(bulk, 3)[1].ravel(),
        ]
    )


found = everything(state, state)
assert found == pytest.approx(everything(run.bulk(), run.wall()), rel=1e-9, abs=1e-12)
assert found[:4] == pytest.approx([1, 2, 3, state.angle])
assert state.angle == pytest.approx(np.degrees(np.arccos(0.2)), abs=0.5)
assert measures.l2_distance(state, run) < 1e-14
with pytest.raises(InputError, match="is a vector"):
    measures.interface_area(state, field="vector")
if domain.comm.rank == domain.comm.size - 1:
    np.save(sys.argv[1], found)
