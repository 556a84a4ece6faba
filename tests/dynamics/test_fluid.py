"""The third-grade fluid against closed forms, and against its equation in velocities."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import xarray as xr

import xspde
from xspde.dynamics.fluid import FluidEquation, Side

WIDTH, HEIGHT = 2 * np.pi, np.pi
FLUID = xspde.ThirdGradeFluid(0.05, alpha1=0.2, alpha2=-0.1, beta=0.02)


def box(size, times):
    x, y = np.linspace(0, WIDTH, size), np.linspace(0, HEIGHT, size)
    return xr.Dataset(coords={"time": times, "y": y, "x": x})


def mirrored(values, odd_y, odd_x):
    """Values from wall to wall, continued over a whole period."""
    values = np.concatenate([values, (1 - 2 * odd_y) * values[-2:0:-1]])
    return np.concatenate([values, (1 - 2 * odd_x) * values[:, -2:0:-1]], axis=1)


def gradient(values):
    """Of periodic values, along x and y in a new first axis."""
    k = 1j * np.fft.fftfreq(values.shape[-1], 1 / values.shape[-1])
    waves = np.fft.fft2(values)
    return np.fft.ifft2([waves * k * np.pi / WIDTH, waves * k[:, None] * np.pi / HEIGHT]).real


def test_the_flow_has_no_divergence_and_slips_along_the_walls():
    model = replace(FLUID, noise=0.3, initial=xspde.Matern(3, 1, 2))
    end = box(41, [0.0, 1.0]).spde.simulate(model, seed=0).isel(time=1)
    u, v = end["u"].values, end["v"].values
    (u_x, u_y), (v_x, v_y) = gradient(mirrored(u, False, True)), gradient(mirrored(v, True, False))
    assert u.std() > 0.05 and abs(u_x + v_y).max() < 1e-12
    np.testing.assert_allclose((v_x - u_y)[:41, :41], end["vorticity"], atol=1e-12)
    assert max(abs(u[:, [0, -1]]).max(), abs(v[[0, -1]]).max()) < 1e-12
    # Without the mirror: one-sided differences of the speed along a wall show no shear.
    shear = (-11 * u[0] + 18 * u[1] - 9 * u[2] + 2 * u[3]) / (6 * HEIGHT / 40)
    assert abs(shear).max() < 0.05 * abs(u_y).max()


@pytest.mark.parametrize("noise", [0.0, 0.8])
def test_one_mode_is_a_geometric_brownian_motion(noise):
    ds = box(13, np.array([0, 0.4, 2.0])).isel(y=slice(None, None, -1))
    ds["start"] = np.sin(ds.y) * np.sin(1.5 * ds.x)
    ds["blank"] = ds["start"].expand_dims(member=150 if noise else 1, time=ds.time)
    model = xspde.ThirdGradeFluid(0.3, 0.2, noise=noise, initial="start")
    run = ds.spde.simulate(model, seed=0)["vorticity"]
    sizes = (run * ds["start"]).sum(["y", "x"]) / (ds["start"] ** 2).sum()
    np.testing.assert_allclose(run, sizes * ds["start"], atol=1e-10)
    inertia = 1 + 0.2 * 3.25
    rate, sd = 0.3 * 3.25 / inertia, noise / inertia
    wiener = np.log(sizes) + (rate + sd**2 / 2) * ds.time
    if not noise:
        assert abs(wiener).max() < 1e-12
        return
    scores = wiener.diff("time") / (sd * np.sqrt(ds.time.diff("time")))
    assert abs(scores.mean()) < 0.17 and abs(scores.std() - 1) < 0.12


def test_a_step_follows_the_brownian_path_exactly():
    model = xspde.ThirdGradeFluid(0.3, 0.2, noise=0.8)
    equation = FluidEquation(Side(9, HEIGHT), Side(9, WIDTH), model, None)
    z, rng = np.zeros((4, 4)), np.random.default_rng(0)
    z[0, 2] = 1
    for _ in range(20):
        z = equation.shaken(equation.step(z, 0, 0.05, equation.tendency(z, 0)[0]), 0.05, rng)
    wiener, sd = np.random.default_rng(0).standard_normal(20).sum() * 0.05**0.5, 0.8 / 1.65
    assert z[0, 2] == pytest.approx(np.exp(-0.3 * 3.25 / 1.65 - sd**2 / 2 + sd * wiener), rel=1e-10)


def test_the_energy_balance_holds_to_fourth_order():
    equation = FluidEquation(Side(17, HEIGHT), Side(17, WIDTH), FLUID, None)
    start, errors = np.zeros((8, 8)), []
    start[:2, :3] = np.random.default_rng(0).normal(0, 0.15, (2, 3))

    def budget(z):
        """The energy, and the rate at which it is lost."""
        u, v, _ = equation.fields(z)
        u, v = mirrored(u, False, True), mirrored(v, True, False)
        waves = np.fft.fftshift(np.fft.fft2([u, v]), (1, 2))  # finer, so that |A|⁴ is exact
        velocity = (
            4
            * np.fft.ifft2(
                np.fft.ifftshift(np.pad(waves, [(0, 0), (16, 16), (16, 16)]), (1, 2))
            ).real
        )
        slopes = gradient(velocity)
        squares = ((slopes + slopes.swapaxes(0, 1)) ** 2).sum(axis=(0, 1))
        energy = (velocity**2).sum(axis=0) + FLUID.alpha1 * squares / 2
        return energy.mean(), (FLUID.viscosity * squares + FLUID.beta * squares**2).mean()

    for count in (8, 16, 32):
        states = [start]
        for _ in range(count):
            states.append(
                equation.step(states[-1], 0, 1 / count, equation.tendency(states[-1], 0)[0])
            )
        energy, loss = np.transpose([budget(z) for z in states])
        errors.append(
            abs(1 - scipy.integrate.simpson(loss, dx=1 / count) / (energy[0] - energy[-1]))
        )
    orders = -np.diff(np.log2(errors))
    print(f"\nenergy errors {errors}, orders {orders}")
    assert errors[-1] < 1e-5 and (orders > 3.6).all()


def test_a_manufactured_solution_converges():
    """The force comes from (3.0.1) as printed, with its alpha2, on a finer periodic grid."""
    y, x = np.meshgrid(*(np.arange(128) * side / 64 for side in (HEIGHT, WIDTH)), indexing="ij")
    slopes = gradient(
        0.3 * np.sin(x / 2) * np.sin(y) / (1.5 + 0.4 * np.cos(x / 2) + 0.3 * np.cos(y))
    )
    flow = np.array([-slopes[1], slopes[0]])

    def divergence(tensor):
        return np.einsum("ii...->...", gradient(tensor))

    jacobian, laplacian = gradient(flow), divergence(gradient(flow))
    strain, v = jacobian + jacobian.swapaxes(0, 1), flow - FLUID.alpha1 * laplacian
    square = np.einsum("ij...,jk...->ik...", strain, strain)
    quadratic = (FLUID.alpha1 + FLUID.alpha2) * divergence(square)
    quadratic -= np.einsum("j...,ji...->i...", flow, gradient(v)) + (jacobian * v).sum(axis=1)
    cubic = FLUID.beta * divergence((strain**2).sum(axis=(0, 1)) * strain)

    errors = []
    for size in (9, 17, 33):
        own = np.s_[:, : 65 : 64 // (size - 1), : 65 : 64 // (size - 1)]

        def force(x, y, t, own=own):
            g = 1 + np.sin(2 * np.pi * t) / 2
            rest = g * FLUID.viscosity * laplacian[own] + g**2 * quadratic[own] + g**3 * cubic[own]
            return np.pi * np.cos(2 * np.pi * t) * v[own] - rest

        ds = box(size, np.linspace(0, 1, 2 * size)).assign(
            a=(("y", "x"), flow[own][0]), b=(("y", "x"), flow[own][1])
        )
        end = ds.spde.simulate(replace(FLUID, forcing=force, initial=("a", "b"))).isel(time=-1)
        errors.append(abs(end[["u", "v"]].to_array().values - flow[own]).max() / abs(flow).max())
    print(f"\nmanufactured errors {errors}")
    assert errors[1] < errors[0] / 20 and errors[2] < errors[1] / 20 and errors[2] < 1e-5


def test_a_steady_force_in_metres_and_seconds():
    ds = box(9, np.array([0, 50_000], "timedelta64[s]"))
    waves = np.cos(ds.y) * np.sin(ds.x), -np.sin(ds.y) * np.cos(ds.x)
    ds = ds.assign(fx=1e-4 * waves[0], fy=1e-4 * waves[1])
    for name in "xy":
        ds[name].attrs = {"standard_name": f"projection_{name}_coordinate", "units": "km"}
    run = ds.spde.simulate(xspde.ThirdGradeFluid(500, forcing=["fx", "fy"]))
    np.testing.assert_allclose(run["u"][1], ds["fx"] / (500 * 2e-6), atol=1e-9)
    assert run["u"].attrs["units"] == "m s-1"


def test_what_cannot_be_run_is_refused():
    for stated in ({"alpha2": 0.5}, {"alpha1": -1}, {"beta": -1}, {"viscosity": -1}, {"beta": 0}):
        with pytest.raises(ValueError, match=r"Thermodynamics|at least 0"):
            replace(FLUID, **stated)
    ds = box(17, [0.0, 30.0])
    ds["start"] = 3 * np.sin(ds.y) * np.sin(ds.x) + 5 * np.sin(2 * ds.y) * np.sin(1.5 * ds.x)
    with pytest.raises(ValueError, match="cannot resolve"):
        ds.spde.simulate(xspde.ThirdGradeFluid(1e-5, initial="start"))
    with pytest.raises(ValueError, match="not a prior"):
        ds.spde.simulate(replace(FLUID, initial=xspde.Matern(1, 1, 2, xspde.priors.Normal(0, 1))))
    with pytest.warns(xspde.XspdeWarning, match="nearest flow"):
        (ds / 100).spde.simulate(xspde.ThirdGradeFluid(1, initial=("start", "start")))
