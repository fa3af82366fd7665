"""Campaigns for tests and benchmarks: made-up ones, and Prairie Grass's raw samplers as a user would write them."""

import itertools
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import calibrate
import jaxplume as jp
from calibrate.calibration import problem_of
from calibrate.campaigns.campaign import joined, usable_rows
from calibrate.campaigns.reading import as_campaigns, data_folder
from calibrate.fitting.estimation import estimate
from calibrate.fitting.solver import for_each
from calibrate.fitting.uncertainty import prediction_reach

WEATHER = ("wind_speed", "wind_direction", "wind_height", "friction_velocity", "obukhov_length", "roughness")


def noise_free(model):
    """The embedded campaigns, with the model's predictions in place of the observations."""
    return [
        replace(one, observations=one.observations.assign(value=calibrate.predict(model, one)["predicted"]))
        for one in as_campaigns(None)
    ]


def coverage(reference, trials, seed, noise=(0.0, 0.18, 0.18), unseen=None):
    """Whether each default interval holds the truth, and is bounded, with the axes (trial, constant).

    The truth is the `reference` fit. The log errors' `noise` has parts for each site and quantity, each run and
    quantity, and each arc. The fits leave out an `unseen` site, and the share of it that they hold comes third.
    """
    rows, rng = usable_rows(joined(reference.campaigns, None, False)), np.random.default_rng(seed)
    rows["weight"], truth = 1.0 * (rows.site != unseen), np.array([reference.constants[n] for n in reference.intervals])
    owners = [rows.groupby(["site", "quantity", *more]).ngroup().to_numpy() for more in ([], ["cluster"])]
    errors = [
        sum(rng.normal(0, size, len(rows))[owner] for size, owner in zip(noise, [*owners, rows.index], strict=True))
        for _ in range(trials)
    ]

    def trial(error):
        own = sample._replace(log_observed=np.log(reference.predictions["fitted"]) + error)
        found, new = estimate(problem, own, before, 300), rows.weight.to_numpy() == 0
        assert found.converged
        low, high = found.sandwich.intervals.T
        reach = prediction_reach(found.doubt, found.fitted.jacobian[new, : len(truth)])
        held = np.abs(found.fitted.values - own.log_observed)[new] <= np.log(reach)
        return (low <= truth) & (truth <= high), np.isfinite(high), held.sum() / max(new.sum(), 1)

    with jax.enable_x64():
        problem, sample = problem_of(
            reference.model.replace(**reference.settings.start), reference.campaigns, rows, reference.settings
        )
        before = problem.linearised(problem.start)
        return tuple(map(np.array, zip(*for_each(trial, errors, ""), strict=True)))


def made_up_sites(truth, count, runs=12):
    """Sites of different roughness, each with three arcs and three quantities in every run, free of noise."""
    rng, sites = np.random.default_rng(0), []
    for index, roughness in enumerate(np.geomspace(0.005, 0.1, count)):
        ustar, length = rng.uniform(0.15, 0.5, runs), 8 * 20 ** rng.random(runs) * (-1) ** np.arange(runs)
        weather = {"friction_velocity": ustar, "obukhov_length": length, "roughness": roughness, "wind_height": 4}
        weather["wind_speed"] = ustar / 0.4 * (np.log(4 / roughness) + np.where(length > 0, 20, 6) / length)
        release = {"run": [f"{index}-{run}" for run in range(runs)], "release": "point", "height": 1, "emission": 1}
        sites.append(pd.DataFrame(release | weather).assign(site=f"site {index}"))
    runs = pd.concat(sites)
    rows = itertools.product(runs.run, ("peak", "crosswind_integral", "sigma_y"), (50, 200, 600))
    observations = pd.DataFrame(rows, columns=["run", "quantity", "distance"]).assign(z=1.5, value=1.0)
    one = calibrate.read_campaign({"runs": runs, "observations": observations})
    return replace(one, observations=one.observations.assign(value=calibrate.predict(truth, one)["predicted"]))


def four_sites(real_data):
    others = (real_data / "tracer/campaigns" / name for name in ("ginninderra", "epa-otm33a"))
    return as_campaigns(["prairie-grass-full", "idaho-falls", *others])


def whole_prairie_grass(real_data, folder):
    """The tables of the embedded `prairie-grass-full`, from the single samplers."""
    write_samplers(real_data, folder)
    table, raw = calibrate.read_campaign("prairie-grass"), calibrate.read_campaign(folder).observations
    rest = calibrate.read_campaign(real_data / "tracer/campaigns/prairie-grass-rest")
    spreads = raw[raw.run.isin(table.runs.query("obukhov_length > 0").run) & (raw.quantity == "sigma_y")]
    further = rest.observations.merge(rest.runs[["run", "emission"]])
    further["value"] /= further.emission.where(further.quantity != "sigma_y", 1)
    observations = pd.concat([table.observations, spreads, further]).query("status == 'used'")
    runs = pd.concat([table.runs, rest.runs]).replace(np.inf, np.nan).assign(emission=1, site="prairie-grass")
    columns = {
        name: list(pd.read_csv(data_folder() / f"prairie-grass/{name}.csv")) for name in ("runs", "observations")
    }
    return {"runs": runs[[*columns["runs"], "site"]], "observations": observations[columns["observations"]]}


def write_samplers(real_data, folder):
    """67 of the 68 runs. Those that our table lacks take their fluxes from the tower. Returns their names."""
    source = real_data / "tracer/prairie-grass/samplers"
    factors = _evaporation(source / "PGrassTABLE_5_4.TXT")
    lines, releases, samplers = iter((source / "PGARCS.txt").read_text().splitlines()[1:]), {}, []
    for title in lines:
        if title.count(",") < 4:
            continue
        number, arc = map(int, title.split(",")[:2])
        head, run = next(lines).split(","), {70: "35S", 71: "48S"}.get(number, str(number))
        releases[run] = {"run": run, "release": "point", "height": float(head[8]), "emission": float(head[7])}
        for line in itertools.islice(lines, int(head[0])):
            bearing, _, radius, value = map(float, line.split())
            value = 0.09 if (run, radius, value) == ("10", 800, 0.9) else value
            grams = 1e-3 * value * factors[run][arc - 1] if value >= 0 else np.nan
            flag = "partly repeats the next arc" if (run, radius) == ("7", 100) else ""
            samplers.append((run, "arc_sampler", radius, bearing, float(head[9]), grams, flag))
    table = pd.read_csv(data_folder() / "prairie-grass/runs.csv", dtype={"run": str})
    runs = pd.DataFrame(releases.values()).merge(table.drop(columns=["release", "height", "emission"]), how="left")
    # The tower of run 3 is too stable for similarity theory, and the reader refuses it.
    runs, samplers = runs[runs["run"] != "3"], [row for row in samplers if row[0] != "3"]
    folder.mkdir(exist_ok=True)
    runs.assign(roughness=0.006).to_csv(folder / "runs.csv", index=False)
    columns = ["run", "quantity", "distance", "bearing", "z", "value", "flag"]
    pd.DataFrame(samplers, columns=columns).to_csv(folder / "observations.csv", index=False)
    (folder / "towers.csv").write_bytes((data_folder() / "prairie-grass-towers.csv").read_bytes())
    return sorted(set(runs["run"]) - set(table["run"]))


def _evaporation(path):
    """Five factors for each run. A blank one is the median of that arc's others."""
    rows = [line for line in path.read_text().splitlines() if re.match(r" +\d+S?( |$)", line)]
    cells = {row[:8].strip(): [row[8 + 9 * arc : 17 + 9 * arc].strip() or "nan" for arc in range(5)] for row in rows}
    table = pd.DataFrame(cells).astype(float).T.replace(0.09, 0.93)
    table = table.reindex(sorted({*table.index, "35S", "48S"}))
    return table.fillna(table.median()).T.to_dict("list")


class Traffic(jp.NearSurface):
    """The family of the notebook on traffic. `flow` is in vehicles an hour, and `speed` in km/h."""

    stirring: float = 0.1
    columns = ("flow", "speed")

    def vertical_spread(self, distance, wind, air):
        sigma_w = self.stirring * jnp.sqrt(air.columns["flow"] / 3600 * air.columns["speed"] / 3.6 + 1e-12)
        stirred = sigma_w * 20 * -jnp.expm1(-distance / 20) / wind
        return jnp.hypot(super().vertical_spread(distance, wind, air), stirred)

    def lateral_spread(self, distance, wind, growth, air):
        ambient = jnp.minimum(growth, super().vertical_spread(distance, wind, air))
        return super().lateral_spread(distance, wind, ambient, air)


def general_motors(real_data):
    """The 40 highest readings beside GM's track, whose 352 cars passed twice in each round of 10 km, at 80 km/h."""
    folder = real_data / "tracer/roadside/gm-1975-top40"
    met = jp.read_met(folder / "met.sfc")
    names = [*WEATHER, "mixing_height", "convective_velocity"]
    runs = pd.DataFrame({"run": [str(stamp.end) for stamp in met.stamps], **{n: met.leaves()[n] for n in names}})
    runs = runs.merge(pd.read_csv(folder / "factors.csv").set_axis(["run", "emission"], axis=1))
    readings = pd.read_csv(folder / "monitors.csv").merge(pd.read_csv(folder / "receptors.csv"))
    observations = readings[["x", "y", "z"]].assign(
        run=readings.time, quantity="concentration", value=readings.concentration / 1e6
    )
    tables = {"runs": runs.assign(release="sources", flow=2 * 352 * 80 / 10, speed=80), "observations": observations}
    return calibrate.read_campaign(tables | {"sources": folder / "roads.csv"}, name="gm", keep=Traffic.columns)
