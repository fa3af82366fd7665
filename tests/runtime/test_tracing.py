"""Each thing that `runtime/tracing.py` takes for granted about JAX. If one fails, mend it for the new JAX."""

import threading

import jax
import jax.numpy as jnp
import numpy as np

import jaxplume as jp
from jaxplume.runtime import tracing


def test_values_under_jit_vmap_and_grad_are_seen_as_traced():
    seen = []

    def note(value):
        seen.append(tracing.is_traced({"leaf": value}))
        return value

    note(jnp.ones(())), jax.jit(note)(1.0), jax.vmap(note)(jnp.ones(2)), jax.grad(note)(1.0)
    assert seen == [False, True, True, True]


def test_jit_is_seen_with_no_traced_input_and_known_values_can_leave_it():
    seen = [tracing.is_under_jit()]

    @jax.jit
    def function():
        seen.append(tracing.is_under_jit())
        with tracing.computing_now():
            seen.extend([tracing.is_under_jit(), float(jax.jit(jnp.sqrt)(4.0))])

    function()
    assert seen == [False, True, False, 2.0]


def test_a_choice_under_vmap_stays_one_choice():
    def choice(needed):
        return jax.lax.cond(tracing.in_any_member(needed), lambda: 1.0, lambda: 0.0)

    members = jnp.array([[True, False], [False, False]])
    assert "cond[" in str(jax.make_jaxpr(jax.vmap(jax.vmap(choice)))(members))
    np.testing.assert_array_equal([jax.vmap(choice)(row) for row in members], [[1, 1], [0, 0]])


def test_this_threads_precision_and_device_are_known():
    with jax.enable_x64(), jax.default_device(device := jax.devices()[0]):
        assert tracing.thread_settings() == (True, device)
    assert tracing.thread_settings() == (False, None)


def test_code_is_saved_and_loaded_while_other_threads_keep_their_settings():
    name, seen = "jax_persistent_cache_min_compile_time_secs", []

    class Lowered:
        def compile(self):
            (other := threading.Thread(target=lambda: seen.append(jax.config.values[name]))).start()
            other.join()
            seen.append(jax.config.values[name])
            return jax.jit(lambda value: 3 * value + 0.1234).lower(jnp.ones(2)).compile()

    before, (_, content) = jax.config.values[name], tracing.compiled_with_bytes(Lowered())
    assert seen == [before, np.inf]
    np.testing.assert_allclose(tracing.loaded(content, jax.devices()[0])(jnp.ones(2)), 3.1234)


def test_jit_never_takes_one_family_for_another_with_the_same_constants():
    assert jax.tree.structure(jp.BriggsRural()) != jax.tree.structure(jp.BriggsUrban())
    traced = []
    note = jax.jit(lambda model: traced.append(type(model)))
    families = [type("Mine", (jp.NearSurface,), {}) for _ in range(100)]
    for family in families:
        note(family())
    assert traced == families
