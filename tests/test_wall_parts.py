"""A law and a mobility on each part of the wall."""

import itertools

import kernel_cases
import numpy as np
import pytest
import ufl
from support import WALLS, gap, last

from liuwu_fem import (
    Chebyshev,
    Domain,
    Equations,
    Implicit,
    InputError,
    Model,
    Simulation,
    Stabilized,
    forms,
    terms,
    walls,
)
from liuwu_fem.walls import GMS, AllenCahn, LiuWu, Reaction, Robin, Static

START = "0.6*cos(2*x + 3*y) + 0.1"
OTHERS = WALLS | {"reaction": Reaction(0.2, 0.5), "gms": GMS(0.5)}
PAIRS = [
    (first, second, K)
    for K in (0, 0.3)
    for first, second in itertools.combinations_with_replacement(WALLS, 2)
    if WALLS[first] != OTHERS[second] and not (K and "static" in (first, second))
]


@pytest.fixture(scope="module")
def corner():
    return Domain.rectangle((2, 1), (8, 4), walls=["bottom", "left"])


@pytest.fixture(scope="module")
def vessel():
    return Domain.rectangle((2, 1), (8, 4))


def masses(state, *parts):
    domain = state.domain
    return np.array([state.mass_bulk, *(domain.integral(state.psi * domain.ds(p)) for p in parts)])


def conserved(*laws):
    """The weights of the bulk's mass and of each part's, in each quantity that is conserved."""
    total = [1, *((law.conserves == "sum") / law.beta for law in laws)]
    own = [
        row
        for row, law in zip(np.eye(len(total))[1:], laws, strict=True)
        if law.conserves == "each"
    ]
    return np.array([total, *own])


@pytest.mark.parametrize(("first", "second", "K"), PAIRS)
def test_two_laws_that_meet_keep_the_energy_law_and_their_masses(first, second, K, corner):
    laws = WALLS[first], OTHERS[second]
    model = Model(0.3, wall=laws[0], part_walls={"left": laws[1]}, coupling=Robin(K, 1.5))
    schemes = [Stabilized(1e-4), Implicit(2e-5), Chebyshev(1e-5)]
    for scheme in schemes[: 2 if K and "gms" in (first, second) else 3]:
        simulation = Simulation(corner, model, START, scheme=scheme)
        states = list(simulation.run(2e-4 if isinstance(scheme, Stabilized) else 4 * scheme.dt))
        change = masses(states[-1], "bottom", "left") - masses(states[0], "bottom", "left")
        assert np.abs(conserved(*laws) @ change).max() < 1e-13
        assert max(simulation.corrections.values()) < 1e-13  # so no projection did it
        assert len(simulation.drift) == len(conserved(*laws))
        moves = [law.conserves != "each" for law in laws]
        assert (np.abs(change[1:]) > 1e-8).tolist() == moves

        before, middle, after = states[-3:]
        if isinstance(scheme, Stabilized):
            assert after.energy - middle.energy <= -after.dt * after.dissipation < 0
        else:  # Simpson's rule
            lost = after.dt * (before.dissipation + 4 * middle.dissipation + after.dissipation) / 3
            assert before.energy - after.energy == pytest.approx(lost, rel=5e-3)


def test_each_law_has_its_own_potential_and_the_saved_one_is_their_mean(corner):
    model = Model(0.3, part_walls={"left": AllenCahn()}, part_mobilities={"left": "3 + psi"})
    state = last(Simulation(corner, model, START, scheme=Implicit(1e-4)).run(1e-4))
    floor, side = state["mu_wall.0"], state["mu_wall.1"]
    by_hand = ufl.grad(state.mu) ** 2 * corner.dx + ufl.grad(floor) ** 2 * corner.ds("bottom")
    by_hand += (3 + state.psi) * side**2 * corner.ds("left")
    w = {name: state[name] for name in ("mu", "mu_wall.0", "mu_wall.1")}
    v = {"phi": state.mu, "psi.0": floor, "psi.1": side}
    public = forms.dissipation(corner, model, w, v, (state.phi, state.psi))
    assert [*map(corner.integral, (by_hand, public))] == pytest.approx([state.dissipation] * 2)

    (junction,) = np.flatnonzero(floor.x.array * side.x.array)
    assert abs(floor.x.array[junction] - side.x.array[junction]) > 0.1
    sums = floor.x.array + side.x.array
    sums[junction] /= 2  # the two facets there are equally long
    assert state.mu_wall.x.array == pytest.approx(sums)


def test_equal_laws_stay_joined_whatever_their_mobilities(corner):
    def end(**parts):
        run = Simulation(corner, Model(0.3, **parts), START, scheme=Stabilized(1e-3))
        return masses(run.state, "left")[1], last(run.run(0.005))

    same = end(part_walls={"left": LiuWu()}, part_mobilities={"left": 2, "bottom": "2 + 0*x"})[1]
    assert gap(same, end(wall_mobility=2)[1]) < 1e-12
    start, slow = end(part_walls={"left": LiuWu()}, part_mobilities={"left": 0.1})
    assert abs(masses(slow, "left")[1] - start) > 1e-3
    assert gap(slow, end()[1]) > 1e-3


def test_each_piece_of_a_law_keeps_its_own_mass(vessel):
    model = Model(0.3, part_walls={"left": AllenCahn(), "right": Static()})
    simulation = Simulation(vessel, model, START, scheme=Stabilized(1e-3))
    first, *_, final = simulation.run(0.005)
    assert masses(final, "top", "bottom") == pytest.approx(
        masses(first, "top", "bottom"), abs=1e-13
    )
    assert getattr(final, "mass_wall.1") == pytest.approx(masses(final, "left")[1])


def test_parts_that_cover_the_wall_leave_the_models_law_out(corner):
    parts = Model(0.3, wall=GMS(), part_walls=dict.fromkeys(["bottom", "left"], AllenCahn()))
    runs = [
        Simulation(corner, m, START, scheme=Implicit(1e-4))
        for m in (parts, Model(0.3, wall=AllenCahn()))
    ]
    assert gap(*(last(run.run(2e-4)) for run in runs)) < 1e-10
    assert list(runs[0].drift) == ["bulk mass"]


def test_a_reaction_and_a_form_see_the_potential_of_each_part(corner):
    """Either can state the exchange of a reaction wall, whose L then parts the two laws."""

    def exchange(domain, u, v):
        return 5 * (u["mu_wall"] - u["mu"]) * (v["psi"] - v["phi"]) * domain.ds

    def model(first, second):
        return Model(0.3, wall=Reaction(first), part_walls={"left": Reaction(second)})

    reaction = terms.Reaction("5*(mu_wall - mu)", {"phi": 1, "psi": -1}, on="wall")
    given = [reaction, terms.DissipationForm(exchange), terms.ResidualForm(exchange)]
    models = [model(1 / 6, 1 / 7), *(Equations(terms=[t], model=model(1, 0.5)) for t in given)]
    exact, *others = (
        last(Simulation(corner, m, START, scheme=Implicit(1e-4)).run(2e-4)) for m in models
    )
    assert max(gap(exact, other) for other in others) < 1e-9


@pytest.mark.parametrize(("K", "mobility"), [(0, 1), (0, "1 + phi^2"), (0.3, 1)])
def test_the_kernel_serves_several_laws(K, mobility, monkeypatch):
    laws = {"left": AllenCahn(), "top": Reaction(0.5, 2), "right": LiuWu() if K else GMS(2)}
    model = Model(0.2, part_walls=laws, coupling=Robin(K, -2), mobility=mobility)
    monkeypatch.setitem(kernel_cases.CASES, "laws", ("grid", model, kernel_cases.SOURCES))
    assert max(kernel_cases.gaps("laws")) < 1e-9


class Leaky(walls.LiuWu):
    def dissipation(self, domain, mobility, w, v):
        return mobility * w[1] * v[1] * domain.ds


@pytest.mark.parametrize(
    ("parts", "given", "phrase"),
    [
        ({"top": AllenCahn()}, [], "'top' is not all part of the wall"),
        ({"lfet": AllenCahn()}, [], "'left'"),
        ({"left": AllenCahn(), "LEFT": GMS()}, [], "overlap"),
        ({"left": "gms"}, [], "wall on left must be a law"),
        ({"left": Leaky()}, [], "dissipation on left does not conserve"),
        (
            {"left": Static()},
            [terms.Reaction("phi", {"psi": 1}, on="wall")],
            "where the wall is static",
        ),
    ],
)
def test_bad_parts_are_refused(parts, given, phrase, corner):
    with pytest.raises(InputError, match=phrase):
        Simulation(corner, Equations(terms=given, model=Model(0.3, part_walls=parts)), 0)
