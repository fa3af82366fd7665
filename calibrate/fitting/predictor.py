"""The one pure function from a model to its predictions for some campaigns. They are those of the method `exact`."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from calibrate.campaigns.campaign import Campaign, joined, usable_rows, weather_of
from calibrate.campaigns.reading import Campaigns, as_campaigns
from calibrate.fitting.pairs import SamplerPairs, numbered_plumes, pairs_of
from jaxplume.integrate.batches import elementwise
from jaxplume.integrate.quadrature import InWind, Piece, joined_nodes, plume_beyond, plume_in_first_metre
from jaxplume.integrate.wind_table import WindTable, intervals_within, wind_table
from jaxplume.io.errors import InputError, spelled
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel, Spot, air_of, require_arguments
from jaxplume.physics.plume import MIN_DISTANCE, held_distance, point_states, wind_frame
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.van_ulden import VanUlden
from jaxplume.physics.weather import Weather
from jaxplume.runtime import loops
from jaxplume.runtime.loops import even_size, in_blocks, row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static
from jaxplume.runtime.tracing import quick_jit

_TINY = 1e-200
"""In a fit each prediction gains this, so that its logarithm is finite."""

_PAIRS_AT_ONCE = 2048
"""More pairs of a sampler and a source go in blocks, which bounds the memory of a gradient."""


class Predictor(Pytree):
    """What `predictor` gives. Call it with a model, for one prediction of each observation.

    The call is a pure function, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`, in the caller's precision. The
    predictor is a pytree, so it can be an argument of `jit`. Each attribute is an array with the axis (observation).

    Attributes:
        observed: The values over their run's `emission`, as the predictions are. A lateral spread is in metres.
        campaign, run, site, quantity: The names that each observation has.
    """

    observed: AnyArray
    met: Weather
    release: Release
    pairs: tuple[SamplerPairs, ...]
    names: tuple[tuple[str, ...], ...] = static()
    complete_columns: tuple[str, ...] = static()
    has_widths: bool = static()
    intervals: int = static()

    def __call__(self, model: Model) -> Array:
        require_arguments(model=model)
        self._require_suitable(model)
        return _predicted(as_floats(model), self)

    def __len__(self) -> int:
        return len(self.names[0])

    @property
    def campaign(self) -> np.ndarray:
        return np.array(self.names[0])

    @property
    def run(self) -> np.ndarray:
        return np.array(self.names[1])

    @property
    def site(self) -> np.ndarray:
        return np.array(self.names[2])

    @property
    def quantity(self) -> np.ndarray:
        return np.array(self.names[3])

    def _require_suitable(self, model: Model) -> None:
        family = family_name(model)
        if not isinstance(model.for_roads(), PlumeModel | VanUlden):
            raise InputError(f"The model {family} cannot be compared with tracer campaigns. Choose another.")
        if self.has_widths and isinstance(model, VanUlden):
            raise InputError(f"The model {family} takes no road with a width. Choose another.")
        if lacking := [name for name in model.columns if name not in self.complete_columns]:
            cure = "Add it to each runs.csv" + spelled(".", ", and name it in `keep` where you read a campaign.")
            raise InputError(f"The model {family} needs the column {lacking[0]} in every run. {cure}")


def predictor(
    *campaigns: Campaigns, quantities: Sequence[str] | None = None, drop_flagged: bool = False, keep: Sequence[str] = ()
) -> Predictor:
    """The observations that a fit would use, and a pure function that predicts them, for a fit of your own.

    Args:
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
        quantities: The quantities to predict. By default they are all.
        drop_flagged: Whether to leave out the observations that have a flag.
        keep: Columns of your own in `runs.csv`, such as a family's `columns`.

    Raises:
        InputError: If the data cannot be used.
    """
    loaded = [campaign for given in campaigns or [None] for campaign in as_campaigns(given, keep)]
    return predictor_of(usable_rows(joined(loaded, quantities, drop_flagged)), loaded)


def predictor_of(rows: pd.DataFrame, campaigns: Sequence[Campaign]) -> Predictor:
    """The predictor of some `rows` of these `campaigns`, as `joined` gives them."""
    run = rows.groupby(["campaign", "run"], sort=False).ngroup().to_numpy()
    pairs, plumes = numbered_plumes(pairs_of(rows, run, {each.name: each.sources for each in campaigns}))
    run_of_plume, height, sigma_z0 = plumes.T
    runs = rows.drop_duplicates(["campaign", "run"])
    columns = {name for each in campaigns for name in each.runs.columns}
    met = weather_of(runs[sorted(columns)].iloc[run_of_plume.astype(int)])
    return Predictor(
        rows["observed"].to_numpy(float),
        met,
        Release(height, sigma_z0),
        pairs,
        names=tuple(tuple(rows[name]) for name in ("campaign", "run", "site", "quantity")),
        complete_columns=tuple(name for name, values in met.leaves().items() if np.isfinite(values).all()),
        has_widths=any(isinstance(each.source, Piece) and bool(each.source.width.any()) for each in pairs),
        intervals=intervals_within(max(_farthest(each.source) for each in pairs)),
    )


def _farthest(source: Piece | Spot) -> float:
    """The greatest distance [m] from a sampler to any part of its `source`."""
    if isinstance(source, Spot):
        return np.hypot(source.east, source.north).max()
    return np.hypot(source.along + np.array([source.start, source.end]), source.across).max()


@quick_jit
def log_predictions(model: Model, predictor: Predictor) -> Array:
    """The logarithms of the predictions. They are finite in float64."""
    return jnp.log(predictor(model) + _TINY)


@jax.jit
def _predicted(model: Model, predictor: Predictor) -> Array:
    model = model.for_roads()
    air, _ = air_of(model, predictor.met)
    table = wind_table(model, air, predictor.release, predictor.intervals) if isinstance(model, PlumeModel) else None
    of_pairs = partial(_of_pairs, model, air, table)
    total = jnp.zeros(len(predictor))
    for pairs in predictor.pairs:
        count = len(pairs.observation)
        if count <= _PAIRS_AT_ONCE:
            values = of_pairs(pairs)
        else:
            values = loops.joined(of_pairs, in_blocks(pairs, even_size(count, _PAIRS_AT_ONCE)))[:count]
        total = total.at[pairs.observation].add(pairs.emission * values)
    return total


def _of_pairs(model: Model, air: SurfaceLayer, table: WindTable | None, pairs: SamplerPairs) -> Array:
    """Each pair's quantity for a unit emission."""
    air = row_of(air, pairs.plume)
    if isinstance(model, PlumeModel):
        assert table is not None
        own_table = None if pairs.kind == "sloping links" else table.picked(jnp.asarray(pairs.plume))
        measures = _by_spreads(model, air, own_table, pairs.source)
    else:
        assert isinstance(model, VanUlden)
        measures = _by_van_ulden(model, air, pairs.source)
    return jax.lax.select_n(pairs.measure.astype(jnp.int32), *measures)


def _by_spreads(model: PlumeModel, air: SurfaceLayer, table: WindTable | None, source: Piece | Spot) -> list[Array]:
    """The concentration, and from a point also the crosswind integral and the lateral spread."""
    concentration = elementwise(model, air, source, table, "exact")
    if isinstance(source, Piece):
        return [concentration]
    assert table is not None
    x, y = wind_frame(air.bearing, source.east, source.north)
    # The concentration needs this same state, so it is compiled once.
    state, _ = point_states(partial(table.state_at, model, air), x, y)
    return [concentration, state.plume_integral(source.z), state.sigma_y]


def _by_van_ulden(model: VanUlden, air: SurfaceLayer, source: Piece | Spot) -> list[Array]:
    """The same for van Ulden's plume."""
    if isinstance(source, Piece):
        return [_line_as_points(model, air, source)]
    x, _ = wind_frame(air.bearing, source.east, source.north)
    plume = model.plume(air, source.height, held_distance(x))
    return [model.unit_concentration(air, source), plume.crosswind_integral(source.z), plume.sigma_y]


def _line_as_points(model: VanUlden, air: SurfaceLayer, piece: Piece) -> Array:
    """`run` has no roads in this model, so a line is a sum of its points, at the nodes that a plume has in `exact`."""

    def width(height: Array, distance: Array) -> Array:
        return jax.lax.stop_gradient(model).plume(air, height, distance).sigma_y

    line = InWind.of(piece, air.bearing)
    nodes = joined_nodes(plume_in_first_metre(line, width), plume_beyond(line, width, MIN_DISTANCE))
    from_north = air.replace(bearing=0 * air.bearing)
    spots = Spot(east=-nodes.y, north=nodes.x, z=piece.z, height=nodes.height, sigma_z0=piece.sigma_z0)
    return jnp.sum(nodes.weight * model.unit_concentration(from_north, spots), axis=0)
