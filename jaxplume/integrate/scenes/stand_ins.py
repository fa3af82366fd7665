r"""A few hours that stand in for a year, so that the members of an ensemble share the sum over the hours.

In the wind's frame, an hour's plume $K_h$ is very nearly a mix of those of some other hours, $\sum_j c_{jh} K_j$, and
the same mix holds for all members. In the polar basis, a mean with the weights $w_h$ is then

$$\sum_h w_h K_h e^{i m \theta_h} = \sum_j K_j S_{jm}, \qquad S_{jm} = \sum_h c_{jh} w_h e^{i m \theta_h}.$$

The spectra $S$ are summed once. The hours $j$ and the mix are an interpolative decomposition of trial plumes (Cheng et
al. 2005). Hours are added until the mix also holds for further members, which took no part in finding it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.field import Field
from jaxplume.integrate.matrices.grid import MAX_MODES, MODE_BLOCK, RATIO, block_modes
from jaxplume.integrate.part import tables_of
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

SIZES = (96, 128, 192, 256, 384, 512, 768)
"""How many hours are tried in turn. Beyond a quarter of all hours, they gain too little."""

_PLACES, _ANGLES, _SECTORS = 8, 4, 36
_USUAL, _WORST = 0.002, 0.01
"""The mix may miss one distance's plume, summed over a sector of wind, by this much in 99 % of cases, and at worst."""


class StandIns(NamedTuple):
    """Rows of the weather, and their `spectra` as `Field.summed` takes them."""

    rows: Numbers
    spectra: Numbers


def has_polar_field(scene: Scene) -> bool:
    """Whether stand-ins could serve any part of it."""
    return any(isinstance(part, Field) for part in scene.parts)


def stand_ins_for(
    plumes_of: Callable[[int, Array], Array], count: int, direction: np.ndarray, weights: np.ndarray
) -> StandIns | None:
    """For the means with these `weights`, whose axes are (sum, hour), or None if no few hours will do.

    `plumes_of` gives `trial_plumes` from some draws, for one of `count` members. The most unlike come first.
    """
    rng = np.random.default_rng(0)

    def plumes(members: np.ndarray) -> np.ndarray:
        found = [plumes_of(int(each), as_floats(rng.random((3 + _ANGLES, _PLACES)))) for each in members]
        return np.concatenate(jax.device_get(found)).astype(float)

    # A small ensemble has no further members, and is tested at other places.
    fitted, tested = plumes(np.arange(FITTED) % count), plumes((FITTED + np.arange(TESTED)) % count)
    if not (np.isfinite(fitted).all() and np.isfinite(tested).all()):
        return None
    sector = (direction * _SECTORS // 360 % _SECTORS)[:, None] == np.arange(_SECTORS)
    sectors = weights[:, :, None] * sector
    whole = tested.sum(axis=1) @ sectors
    whole = (whole + 0.1 * whole.mean(axis=2, keepdims=True) + 1e-30)[:, :, None]
    for rows, mix in _decompositions(fitted.reshape(-1, len(direction))):
        misses = (tested[..., rows] @ mix - tested).reshape(-1, len(direction)) @ sectors
        errors = np.abs(misses).reshape(len(weights), *tested.shape[:2], -1) / whole
        if errors.max() <= _WORST and np.percentile(errors, 99, axis=(1, 2, 3)).max() <= _USUAL:
            return StandIns(rows, as_floats(_spectra(mix, direction, weights)))
    return None


def _decompositions(plumes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever more columns, by pivoted Gram-Schmidt, with the mix of them that fits each column best."""
    most = max((size for size in SIZES if 4 * size <= plumes.shape[1]), default=0)
    basis, parts = np.zeros((most, len(plumes))), np.zeros((most, plumes.shape[1]))
    left, chosen = np.square(plumes).sum(axis=0), list[int]()
    for index in range(most):
        if left.max() > 1e-11 * len(plumes):  # Beyond that there is only rounding.
            chosen.append(column := int(left.argmax()))
            rest = plumes[:, column] - parts[:index, column] @ basis[:index]
            basis[index] = rest / np.linalg.norm(rest)
            parts[index] = basis[index] @ plumes
            left -= parts[index] ** 2
        if index + 1 in SIZES and chosen:
            mix = np.linalg.solve(parts[: len(chosen), chosen], parts[: len(chosen)])
            spare = (0, index + 1 - len(chosen))
            yield np.pad(chosen, spare, mode="edge"), np.pad(mix, [spare, (0, 0)])


def _spectra(mix: np.ndarray, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found = []
    for first in range(0, MAX_MODES, MODE_BLOCK):
        angles = (first + block_modes())[:, None] * np.radians(direction)
        turns = np.stack([np.cos(angles), np.sin(angles)])
        found.append([turns @ (mix * own).T / len(direction) for own in weights])
    return np.swapaxes(found, 0, 1)


def trial_plumes(scene: Scene, model: PlumeModel, met: Weather, draws: Array) -> Array:
    """With the axes (place, case, hour), as shares of the mean over the hours. The `draws` lie from 0 to 1.

    A place is a distance in one layer. Its cases are the plume's mass at some angles from the wind, and the meander.
    """
    layers, air = _split(scene)[0].layers, air_of(model, met)[0]
    even = (jnp.arange(_PLACES) + draws[0]) / _PLACES
    layer = row_of(layers, (even[:, None] * len(layers.z)).astype(int))
    radius = layer.rings.inner * RATIO ** draws[1, :, None]
    distance = jnp.maximum(jnp.stack([radius, radius / 300 ** draws[2, :, None]]), MIN_DISTANCE)
    release: Release = row_of(scene.releases, layer.release)
    both = solve_state(model, air, release, distance)
    ahead, aside = (
        row_of(both, 0),
        radius * 0.01 * 150 ** ((jnp.arange(_ANGLES)[:, None] + draws[3:]) / _ANGLES)[..., None],
    )
    whole = ahead.crosswind_integral(layer.z)
    plume = has_plume(model) * layer.rings.plume * aside * plume_term(ahead, aside, layer.z)
    cases = jnp.concatenate([plume, has_meander(model) * both.meander_weight * whole])
    return (cases / (whole.mean(axis=1, keepdims=True) + 1e-30)).swapaxes(0, 1)


def mean_through(scene: Scene, model: PlumeModel, met: Weather, weights: Array, few: Weather, spectra: Array) -> Array:
    """`scene.mean`, in which the stand-ins take the polar basis. Their weather is `few`, with a direction of 0."""
    field, others = _split(scene)
    polar = _polar_mean(scene.replace(parts=(field,)), model, few, spectra)
    return polar + scene.replace(parts=others).mean(model, met, weights) if others else polar


@driven
def _polar_mean(scene: Scene, model: PlumeModel, few: Weather, spectra: Array) -> Array:
    field, (air, good) = _split(scene)[0], air_of(model, few)
    sums = field.summed(model, air, tables_of(model, air, scene.releases), spectra)
    total = field.add_sums(zeros((scene.receptor_count * len(scene.groups), len(spectra))), sums)
    return labelled_sums(total, good, spectra[:, 0, 0, 0], len(scene.groups))


def _split(scene: Scene) -> tuple[Field, tuple]:
    (field,) = (part for part in scene.parts if isinstance(part, Field))
    return field, tuple(part for part in scene.parts if part is not field)
