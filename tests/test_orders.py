"""Orders of convergence. Run with -s -n0 to see what is measured."""

import functools

import manufactured
import numpy as np
import pytest
from support import WALLS, last, slope

from liuwu_fem import Domain, Implicit, Model, Simulation, Stabilized, walls
from liuwu_fem._studies.errors import against_exact, against_finer, cell_size
from liuwu_fem._time.runge_kutta import ESDIRK4


@functools.cache
def domain_of(shape, level):
    if shape == "disk":
        return Domain.disk(h=0.1 / 2**level)
    if shape == "ball":
        return Domain.ball(h=0.3 / 1.5**level)
    return Domain.box(cells=[(8, 12, 18)[level]] * 3, periodic=["x", "y"])


def of_fields(norms):
    """The L² and H¹ norms of φ and of ψ."""
    return norms[:2, :2].ravel()


def orders_in_space(shape, **options):
    domains = [domain_of(shape, level) for level in range(3)]
    runs = (manufactured.simulation(d, Implicit(dt=0.025), **options) for d in domains)
    errors = [of_fields(against_exact(*run, 0.1).end) for run in runs]
    found = slope([cell_size(domain) for domain in domains], errors)
    print(f"\nspace, {shape}, {options}: {found.round(2)}")
    return found


def assert_optimal(found):
    """On the wall of a regular mesh the gradient may converge more quickly than it must."""
    assert found[0] > 1.9 and found[2] > 1.9
    assert found[1] == pytest.approx(1, abs=0.1) and found[3] > 0.9


@pytest.mark.parametrize("kappa", [1, 0])
@pytest.mark.parametrize("shape", ["disk", "slab", "ball"])
def test_second_order_in_space(shape, kappa):
    assert_optimal(orders_in_space(shape, kappa=kappa))


@pytest.mark.parametrize("wall", [name for name in WALLS if name != "liu-wu"])
def test_every_wall_is_second_order_in_space(wall):
    assert_optimal(orders_in_space("disk", wall=WALLS[wall]))


def test_variable_mobilities_are_second_order_in_space():
    assert_optimal(orders_in_space("disk", mobility="1 + phi**2 / 2"))


def orders_in_time(shape, scheme, steps, finest, kappa, end=0.5):
    domain = domain_of(shape, 0)
    *levels, finer = (
        manufactured.simulation(domain, scheme(dt), kappa=kappa)[0] for dt in [*steps, finest]
    )
    errors = against_finer(levels, finer, end)
    return slope(steps, [of_fields(e.end) for e in errors]), slope(
        steps, [of_fields(e.most) for e in errors]
    )


@pytest.mark.parametrize("kappa", [1, 0])
@pytest.mark.parametrize("shape", ["disk", "slab"])
def test_stabilized_is_first_order_in_time(shape, kappa):
    found = orders_in_time(shape, Stabilized, [0.004, 0.002, 0.001], 0.00004, kappa, 0.1)
    print(f"\ntime, stabilized, {shape}, kappa {kappa}: {np.round(found, 2).tolist()}")
    # On the slab's coarse grid, the interpolated start relaxes within less than any of these steps.
    assert np.array(found[: 2 if shape == "disk" else 1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kappa", [1, 0])
@pytest.mark.parametrize("shape", ["disk", "slab"])
def test_implicit_keeps_its_order_under_stiff_forcing(shape, kappa):
    at_end, _ = orders_in_time(shape, Implicit, [0.25, 0.125, 0.0625], 0.5 / 64, kappa)
    print(f"\ntime, implicit, {shape}, kappa {kappa}: {at_end.round(2)}")
    low, high = (3.9, 4.3) if shape == "disk" else (3.3, 5.2)
    assert low < at_end.min() and at_end.max() < high


def smooth_flow(scheme):
    """Unforced, and past its initial layer."""
    domain, model = domain_of("disk", 0), Model(0.2)
    start = last(
        Simulation(domain, model, "0.3*sin(3*x + 1)*cos(2*y)", scheme=Implicit()).run(0.02)
    )
    return Simulation(domain, model, start.phi, scheme=scheme)


def test_implicit_is_fourth_order_in_time():
    steps = [0.001, 0.0005, 0.00025]
    *levels, finer = (smooth_flow(Implicit(dt)) for dt in [*steps, 0.0001])
    found = slope(steps, [of_fields(e.end) for e in against_finer(levels, finer, 0.02)])
    print(f"\ntime, implicit, unforced: {found.round(2)}")
    assert found == pytest.approx(4, abs=0.2)


def test_tableau_has_its_order_and_is_l_stable():
    size = len(ESDIRK4.weights)
    a = np.zeros((size, size))
    for i, row in enumerate(ESDIRK4.rows, start=1):
        a[i, : i + 1] = [*row, ESDIRK4.gamma]
    b, c = ESDIRK4.weights, a.sum(axis=1)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ b == pytest.approx(exact, abs=1e-14)
    assert trees[:4] @ ESDIRK4.embedded == pytest.approx(exact[:4], abs=1e-14)

    def growth(z):
        return abs(np.linalg.solve(np.eye(size) - z * a, np.ones(size))[-1])

    assert max(growth(1j * y) for y in np.logspace(-2, 4, 200)) <= 1 + 1e-12
    assert growth(-1e8) < 1e-6


def test_error_follows_the_tolerance():
    domain = Domain.rectangle(cells=(32, 32))

    def final(tolerance):
        phi = "where(0.25 <= x <= 0.75 and y <= 0.5, 1, -1)"
        run = Simulation(domain, Model(0.04), phi, scheme=Implicit(tolerance=tolerance)).run(0.004)
        return last(run).phi.x.array

    tolerances, converged = np.array([1e-2, 1e-3, 1e-4, 1e-5, 1e-6]), final(1e-9)
    errors = np.array([(final(tolerance) - converged).std() for tolerance in tolerances])
    print(f"\nerror over tolerance: {(errors / converged.std() / tolerances).round(3)}")
    assert (errors < 0.35 * tolerances * converged.std()).all()
    assert slope(tolerances, errors) == pytest.approx(1, abs=0.2)


def test_reaction_tends_to_gms_and_to_liu_wu_at_first_order():
    domain = Domain.rectangle((1, 0.5), (24, 12))

    def final(wall):
        phi, scheme = "tanh((0.3 - sqrt((x - 0.5)^2 + y^2)) / 0.1)", Stabilized(1e-3)
        simulation = Simulation(domain, Model(0.06, wall=wall), phi, scheme=scheme)
        states = list(simulation.run(0.02))
        assert max(simulation.drift.values()) < 1e-12
        assert np.diff([state.energy for state in states]).max() < 0
        return states[-1].phi.x.array

    for limit, sign in ((walls.GMS(2), 1), (walls.LiuWu(), -1)):
        lengths, target = 10.0 ** (-sign * np.arange(3, 9)), final(limit)
        gaps = [np.abs(final(walls.Reaction(L, 2)) - target).max() for L in lengths]
        print(f"\nreaction to {limit}: rate {slope(lengths, gaps):.3f}, last gap {gaps[-1]:.1e}")
        assert slope(lengths, gaps) == pytest.approx(sign, abs=0.01)
        same = walls.Reaction(0 if sign > 0 else np.inf, 2)
        assert np.abs(final(same) - target).max() < 1e-12
