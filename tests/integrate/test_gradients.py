"""Derivatives against central differences, at awkward places, and under JAX's other transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxplume as jp
from tests.support.scenes import own_constants_only, random_weather, table_scene

MODEL = jp.NearSurface()
ROADS = jp.Roads(
    x1=np.array([0.0, -300.0]),
    y1=np.array([-200.0, 150.0]),
    x2=np.array([0.0, 400.0]),
    y2=np.array([200.0, 260.0]),
    height=np.array([1.0, 1.0]),
    sigma_z0=np.array([2.0, 2.0]),
    emission=np.array([1e-3, 2e-3]),
    width=np.array([8.0, 0.5]),
)
RECEPTORS = jp.Receptors(np.array([15.0, -80.0, 300.0, 40.0]), np.array([10.0, 60.0, -90.0, 500.0]), np.full(4, 1.5))


def weather(**changes):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, 4), random_weather(5, 4).replace(sigma_v=0.5, **changes))


def exact(model, roads, receptors, met):
    return jnp.nansum(jnp.log(jnp.nan_to_num(jp.concentration(model, roads, receptors, met, "exact"), nan=1.0)))


def assert_derivatives(function, arguments, value_and_grad):
    """Along each input in turn, in proportion to its size."""
    flat, unravel = ravel_pytree(arguments)
    gradient = np.asarray(ravel_pytree(value_and_grad(arguments)[1])[0])
    steps = 1e-6 * np.diag(np.maximum(np.abs(flat), 1e-3))
    changes = np.array([value_and_grad(unravel(flat + h))[0] - value_and_grad(unravel(flat - h))[0] for h in steps]) / 2
    np.testing.assert_allclose(steps @ gradient, changes, rtol=1e-5, atol=3e-13)
    direction = np.random.default_rng(0).standard_normal(len(flat))
    forward = jax.jit(lambda at, along: jax.jvp(function, (at,), (along,))[1])(arguments, unravel(direction @ steps))
    assert forward == pytest.approx(direction @ changes, rel=1e-5)


def test_exact_is_differentiable_in_everything_and_finite_at_awkward_places(float64):
    def total(arguments):
        return exact(*arguments)

    value_and_grad, roads = jax.jit(jax.value_and_grad(total)), ROADS.replace(height2=np.array([1.0, 4.0]))
    arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (MODEL, roads, RECEPTORS, weather()))
    assert_derivatives(total, arguments, value_and_grad)
    assert_finite_at_awkward_places(value_and_grad, roads)


def test_gradients_are_finite_in_float32_too():
    assert_finite_at_awkward_places(jax.jit(jax.value_and_grad(lambda arguments: exact(*arguments))), ROADS)


def assert_finite_at_awkward_places(value_and_grad, roads):
    on_road_at_end_beyond_and_beside = jp.Receptors(
        np.array([0.0, 0, 0, 1]), np.array([0.0, 200, 250, 0]), np.full(4, 1.0)
    )
    along_across_calm_and_missing = weather(
        wind_direction=np.array([0, 270, 0, np.nan]), wind_speed=np.array([2.0, 2, 0, 2])
    )
    for sigma_z0 in (2.0, 0.0):
        arguments = (MODEL, roads.replace(sigma_z0=np.full(2, sigma_z0)), on_road_at_end_beyond_and_beside)
        arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (*arguments, along_across_calm_and_missing))
        value, gradient = value_and_grad(arguments)
        assert np.isfinite(value)
        assert np.isfinite(ravel_pytree(gradient)[0]).all()
        assert gradient[0].a != 0
        assert not np.any(gradient[3].friction_velocity[2:])


@pytest.fixture
def near_and_far(float64):
    """It has both direct and polar stretches."""
    roads = jp.Roads(np.array([0.0, -9]), np.array([-8.0, 8]), 0.0, 8.0, 1.0, 2.0, np.array([1e-3, 2e-3]), 1.5)
    with own_constants_only():
        return table_scene(roads, jp.Receptors(np.array([11.0, -50]), np.array([2.0, 30]), 1.5), met=weather())


def test_the_table_is_differentiable_in_constants_emissions_and_weather(near_and_far):
    """The differences are taken along one random direction in each input."""

    def total(scene, model, met):
        return jnp.sum(jnp.log(scene.concentration(model, met)))

    scene, rng = near_and_far, np.random.default_rng(0)
    given = jax.tree.map(lambda leaf: np.asarray(leaf, float), (MODEL, weather()))
    value, (by_emission, *gradients) = jax.jit(
        jax.value_and_grad(lambda emission, *others: total(scene.with_emissions(emission), *others), (0, 1, 2))
    )(scene.emission, *given)
    assert value == pytest.approx(float(total(scene, *given)), rel=1e-10)
    for index, (record, gradient) in enumerate(zip(given, gradients, strict=True)):
        for name, values in record.leaves().items():
            step = 1e-5 * values * rng.uniform(0.5, 1, values.shape)
            moved = ({index: record.replace(**{name: values + h})} for h in (step, -step))
            up, down = (total(scene, *(dict(enumerate(given)) | each).values()) for each in moved)
            assert np.sum(step * getattr(gradient, name)) == pytest.approx(float(up - down) / 2, rel=1e-5, abs=3e-13), (
                name
            )
    step = 1e-6 * scene.emission * np.array([1, -0.3])
    up, down = (total(scene.with_emissions(scene.emission + h), *given) for h in (step, -step))
    assert step @ by_emission == pytest.approx(float(up - down) / 2, rel=1e-5)


def test_the_mean_through_the_table_has_a_gradient_and_a_hessian(near_and_far):
    """The Hessian is taken column by column, which compiles less than all at once."""
    at, steps = np.array([0.57, 1.6, 1.0]), 1e-7 * np.eye(3)

    def total(given):
        met = weather()
        met = met.replace(wind_speed=given[2] * met.wind_speed)
        return jnp.sum(jnp.log(near_and_far.mean(MODEL.replace(a=given[0], c=given[1]), met)))

    every = jax.jit(lambda given, along: jax.jvp(jax.value_and_grad(total), (given,), (along,)))
    for index, (step, along) in enumerate(zip(steps, np.eye(3), strict=True)):
        (_, gradient), (slope, column) = every(at, along)
        up, down = (every(at + h, along)[0] for h in (step, -step))
        np.testing.assert_allclose([slope, gradient[index]], (up[0] - down[0]) / 2e-7, rtol=1e-5)
        np.testing.assert_allclose(column, (up[1] - down[1]) / 2e-7, rtol=1e-4)


def test_points_work_under_vmap_and_hessian(float64):
    def at(a):
        return jp.concentration(MODEL.replace(a=a), jp.Points(0.0, 0.0, 1.0, 1.0), RECEPTORS, weather()).sum()

    low, middle, high = jax.jit(jax.vmap(at))(0.57 + 1e-4 * jnp.arange(-1, 2)).tolist()
    assert middle == pytest.approx(float(at(0.57)))
    assert jax.jit(jax.hessian(at))(0.57) == pytest.approx((low - 2 * middle + high) / 1e-8, rel=1e-5)


def test_many_hours_give_the_same_under_jit_as_without():
    def values(model):
        return jp.concentration(model, jp.Points(0.0, 0.0, 1.0, 1.0), RECEPTORS, random_weather(2, 1100))

    np.testing.assert_allclose(jax.jit(values)(MODEL), values(MODEL), rtol=1e-4)


def test_traced_map_coordinates_in_float32_give_nan_and_not_a_wrong_number():
    def value(y):
        return jp.concentration(MODEL, jp.Points(0.0, 4.8e6, 1.0, 1.0), jp.Receptors(0.0, y, 1.5), weather())

    assert np.isfinite(value(4.8e6 + 20.3)).all()
    assert np.isnan(jax.jit(value)(4.8e6 + 20.3)).all()
