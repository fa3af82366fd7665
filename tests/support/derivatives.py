"""One check of a model under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxplume as jp


def assert_differentiable(scene, awkward, method="exact"):
    """The gradient by all inputs of a `scene` matches central differences, and is finite for the `awkward` one.

    Both are (model, sources, receptors, met), with the same shapes.
    """

    def total(arguments):
        return jnp.sum(jnp.log(1 + jnp.nan_to_num(jp.concentration(*arguments, method))))

    with jax.enable_x64():
        value_and_grad = jax.jit(jax.value_and_grad(total))
        scene, awkward = (
            jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float)), each) for each in (scene, awkward)
        )
        flat, unravel = ravel_pytree(scene)
        steps = 1e-6 * np.diag(np.maximum(np.abs(np.nan_to_num(flat, posinf=0)), 1e-6))
        changes = [(value_and_grad(unravel(flat + h))[0] - value_and_grad(unravel(flat - h))[0]) / 2 for h in steps]
        gradient = np.asarray(ravel_pytree(value_and_grad(scene)[1])[0])
        assert np.count_nonzero(gradient) > 10
        np.testing.assert_allclose(steps @ gradient, changes, rtol=1e-5, atol=1e-12)
        assert np.isfinite(ravel_pytree(value_and_grad(awkward))[0]).all()


def assert_finite_in_float32(scene, method="exact"):
    """Under `vmap` over the constants, with the gradient by them and by the weather."""
    model, sources, receptors, met = scene

    def total(model, met):
        return jnp.nansum(jp.concentration(model, sources, receptors, met, method))

    models = jax.tree.map(lambda value: jnp.array([value, 1.1 * value]), model)
    met = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), met)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1)), (0, None)))(models, met)
    np.testing.assert_allclose(values[0], total(model, met), rtol=1e-4)
    assert values[0] != values[1]
    assert np.isfinite(ravel_pytree(gradients)[0]).all()
