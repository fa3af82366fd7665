r"""A few hours that stand in for a year, so that the members of an ensemble share the sum over the hours.

In the wind's frame, an hour's plume $K_h$ is very nearly a mix of those of some other hours, $\sum_j c_{jh} K_j$, and
the same mix holds for all members. In the matrices, a mean with the weights $w_h$ is then

$$\sum_h w_h K_h e^{i m \theta_h} = \sum_j K_j S_{jm}, \qquad S_{jm} = \sum_h c_{jh} w_h e^{i m \theta_h}.$$

The spectra $S$ are summed once. The hours $j$ and the mix are an interpolative decomposition of trial plumes (Cheng et
al. 2005). Hours are added until the mix also holds for further members, which took no part in finding it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import Batch
from jaxplume.integrate.matrices.field import Field
from jaxplume.integrate.matrices.grid import MAX_MODES, MODE_BLOCK, RATIO, block_modes
from jaxplume.integrate.matrices.near import holds
from jaxplume.integrate.part import tables_of
from jaxplume.integrate.scenes.near_field import NearField
from jaxplume.integrate.scenes.scene import Scene, labelled_sums
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel, air_of
from jaxplume.physics.plume import MIN_DISTANCE, has_meander, has_plume, plume_term
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import row_of, zeros
from jaxplume.runtime.pytree import Numbers, as_floats
from jaxplume.runtime.steps import driven

FITTED, TESTED = 32, 12
"""How many members find the mix, and how many test it."""

TRIED = FITTED + 4 * TESTED
"""Those in which a mix fails help to find the next, and further ones test that, up to so many in all."""

SIZES = (128, 192, 256, 384, 512, 768)
"""How many hours are tried in turn. Beyond a quarter of all hours, they gain too little."""

_PLACES, _ANGLES, _SECTORS = 8, 5, 36
_USUAL, _WORST = 0.006, 0.025
"""The mix may miss one distance's plume, summed over a sector of wind, by this much in 99 % of cases, and at worst."""

_MARGIN = 1.05


class StandIns(NamedTuple):
    """Hours, and their `spectra` as `Field.summed` takes them.

    They stand for all but the `odd` hours, which the near basis may not hold in some member. Those have `odd_weights`.
    """

    hours: Numbers
    spectra: Numbers
    odd: Numbers
    odd_weights: Numbers


def has_matrices(scene: Scene) -> bool:
    """Whether stand-ins could serve any part of it."""
    return bool(_fields(scene))


def stand_ins_for(
    trial: Callable[[int, Array], tuple[Array, Array]], count: int, direction: np.ndarray, weights: np.ndarray
) -> StandIns | None:
    """For the means with these `weights`, whose axes are (sum, hour), or None if no few hours will do.

    The `trial` gives `trial_plumes` from some draws, for one of `count` members. The most unlike come first.
    """
    rng, found = np.random.default_rng(0), list[Any]()
    for members in range(FITTED + TESTED, TRIED + 1, TESTED):
        # A small ensemble has no further members, and is tested at other places.
        draws = (as_floats(rng.random((3 + _ANGLES, _PLACES))) for _ in range(len(found), members))
        found += jax.device_get([trial(index % count, own) for index, own in enumerate(draws, len(found))])
        if stand_ins := _tested(found, direction, weights):
            return stand_ins
    return None


def _tested(trials: list[Any], direction: np.ndarray, weights: np.ndarray) -> StandIns | None:
    """The fewest hours whose mix, as the earlier members find it, holds in the last ones."""
    plumes, held = zip(*trials, strict=True)
    usual, odd = (np.flatnonzero(np.all(held, axis=0) == own) for own in (True, False))
    fitted, tested = np.split(np.concatenate(plumes)[..., usual].astype(float), [-TESTED * _PLACES])
    if not (np.isfinite(fitted).all() and np.isfinite(tested).all() and len(usual)):
        return None
    direction, weights = direction[usual], weights / weights.shape[1]
    weights, odd_weights = weights[:, usual], weights[:, odd] * len(odd)
    sector = (direction * _SECTORS // 360 % _SECTORS)[:, None] == np.arange(_SECTORS)
    sectors = weights[:, :, None] * sector
    whole = tested.sum(axis=1) @ sectors
    whole += 0.1 * whole.mean(axis=2, keepdims=True) + 1e-30
    for rows, mix in _decompositions(fitted.reshape(-1, len(direction))):
        misses = (tested[..., rows] @ mix - tested).reshape(-1, len(direction)) @ sectors
        errors = np.abs(misses).reshape(len(weights), *tested.shape[:2], -1).sum(axis=2) / whole
        if errors.max() <= _WORST and np.percentile(errors, 99, axis=(1, 2)).max() <= _USUAL:
            return StandIns(usual[rows], as_floats(_spectra(mix, direction, weights)), odd, as_floats(odd_weights))
    return None


def _decompositions(plumes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever more columns, by pivoted Gram-Schmidt, with the mix of them that fits each column best."""
    most = max((size for size in SIZES if 4 * size <= plumes.shape[1]), default=0)
    basis, parts = np.zeros((most, len(plumes))), np.zeros((most, plumes.shape[1]))
    left, chosen, given = np.square(plumes).sum(axis=0), list[int](), 0
    for index in range(most):
        if left.max() > 1e-11 * len(plumes):  # Beyond that there is only rounding.
            chosen.append(column := int(left.argmax()))
            rest = plumes[:, column] - parts[:index, column] @ basis[:index]
            basis[index] = rest / np.linalg.norm(rest)
            parts[index] = basis[index] @ plumes
            left -= parts[index] ** 2
        if index + 1 in SIZES and len(chosen) > given:
            mix = np.linalg.solve(parts[: len(chosen), chosen], parts[: len(chosen)])
            spare, given = (0, index + 1 - len(chosen)), len(chosen)
            yield np.pad(chosen, spare, mode="edge"), np.pad(mix, [spare, (0, 0)])


def _spectra(mix: np.ndarray, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found = []
    for first in range(0, MAX_MODES, MODE_BLOCK):
        angles = (first + block_modes())[:, None] * np.radians(direction)
        turns = np.stack([np.cos(angles), np.sin(angles)])
        found.append([turns @ (mix * own).T for own in weights])
    return np.swapaxes(found, 0, 1)


def trial_plumes(scene: Scene, model: PlumeModel, met: Weather, draws: Array) -> tuple[Array, Array]:
    """Plumes with the axes (place, case, hour), as shares of their mean, and whether the matrices hold each hour.

    A place is a distance in one layer. Its cases are the plume's mass at some angles from the wind, and the meander.
    The `draws`, from 0 to 1, choose both.
    """
    layers = jax.tree.map(lambda *own: jnp.concatenate(own), *(field.layers for field in _fields(scene)))
    air, held = air_of(model, met)[0], jnp.ones(len(met), bool)
    for part in (part for part in scene.parts if isinstance(part, NearField)):
        state_at = partial(solve_state, model, air, row_of(scene.releases, part.field.layers.release[0]))
        held = holds(state_at, part.field.layers.rings, _MARGIN)
    even = (jnp.arange(_PLACES) + draws[0]) / _PLACES
    layer = row_of(layers, (even[:, None] * len(layers.z)).astype(int))
    radius = layer.rings.inner * RATIO ** draws[1, :, None]
    distance = jnp.maximum(jnp.stack([radius, radius / 300 ** draws[2, :, None]]), MIN_DISTANCE)
    release: Release = row_of(scene.releases, layer.release)
    both = solve_state(model, air, release, distance)
    ahead, aside = (
        row_of(both, 0),
        radius * 0.004 * 1000 ** ((jnp.arange(_ANGLES)[:, None] + draws[3:]) / _ANGLES)[..., None],
    )
    whole = ahead.crosswind_integral(layer.z)
    plume = has_plume(model) * layer.rings.plume * aside * plume_term(ahead, aside, layer.z)
    cases = jnp.concatenate([plume, has_meander(model) * both.meander_weight * whole])
    return (cases / (whole.mean(axis=1, keepdims=True) + 1e-30)).swapaxes(0, 1), held


def matrix_mean(scene: Scene, model: PlumeModel, met: Weather, stand_ins: StandIns, turn: Numbers) -> Array:
    """The matrices' part of `scene.mean`, in weather whose wind has been turned by so many degrees."""
    few = row_of(met, stand_ins.hours)
    few = few.replace(wind_direction=(0 * few.wind_speed + turn) % 360)
    mean = _summed(scene.replace(parts=_fields(scene)), model, few, stand_ins.spectra)
    if len(stand_ins.odd):
        matrices = scene.replace(parts=tuple(part for part in scene.parts if not isinstance(part, Batch)))
        mean += matrices.mean(model, row_of(met, stand_ins.odd), stand_ins.odd_weights)
    return mean


def other_mean(scene: Scene, model: PlumeModel, met: Weather, factors: Array) -> Numbers:
    """The rest, which quadrature takes hour by hour."""
    batches = tuple(part for part in scene.parts if isinstance(part, Batch))
    return scene.replace(parts=batches).mean(model, met, factors) if batches else 0.0


@driven
def _summed(scene: Scene, model: PlumeModel, few: Weather, spectra: Array) -> Array:
    (air, good), total = air_of(model, few), zeros((scene.receptor_count * len(scene.groups), len(spectra)))
    tables = tables_of(model, air, scene.releases, scene.parts)
    for field in _fields(scene):
        total = field.add_sums(total, field.summed(model, air, tables, spectra))
    return labelled_sums(total, good, spectra[:, 0, 0, 0], len(scene.groups))


def _fields(scene: Scene) -> tuple[Field, ...]:
    parts = (part.field if isinstance(part, NearField) else part for part in scene.parts)
    return tuple(part for part in parts if isinstance(part, Field))
