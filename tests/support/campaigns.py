"""Campaigns for tests and benchmarks: made-up ones, and Prairie Grass's raw samplers as a user would write them."""

import itertools
import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import calibrate
from calibrate.calibration import problem_of
from calibrate.campaigns.campaign import joined, usable_rows
from calibrate.campaigns.reading import as_campaigns, data_folder
from calibrate.fitting.objective import linearise, log_predictions_at
from calibrate.fitting.solver import solve, whitening
from calibrate.fitting.uncertainty import sandwich


def noise_free(model):
    """The embedded campaigns, with the model's predictions in place of the observations."""
    return [
        replace(one, observations=one.observations.assign(value=calibrate.predict(model, one)["predicted"]))
        for one in as_campaigns(None)
    ]


def coverage(reference, trials, seed, between=0.18, within=0.18):
    """Whether the default interval of each constant holds the truth, with the axes (trial, constant).

    The truth is the `reference` fit. Log errors have a part for each run and quantity, and one for each arc.
    """
    rows, rng = usable_rows(joined(reference.campaigns, None, False)).assign(weight=1.0), np.random.default_rng(seed)
    cluster, effect = (rows.groupby(["campaign", "cluster", *more]).ngroup().to_numpy() for more in ([], ["quantity"]))
    truth, start = (np.log(list(constants.values())) for constants in (reference.constants, reference.settings.start))
    with jax.enable_x64():
        problem, sample = problem_of(reference.model, rows, reference.settings)
        clean = log_predictions_at(problem, truth)
        samples = [
            sample._replace(
                log_observed=clean + rng.normal(0, between, len(rows))[effect] + rng.normal(0, within, len(rows))
            )
            for _ in range(trials)
        ]
        fits = solve(problem, samples, start, whitening(problem, sample, linearise(problem, sample, start)), 300)
        assert fits.converged.all()
        doubts = [
            sandwich(problem, one, at, linearise(problem, one, at), cluster)
            for one, at in zip(samples, fits.theta, strict=True)
        ]
    bounds = np.array([doubt.intervals for doubt in doubts])
    return (bounds[..., 0] <= np.exp(truth)) & (np.exp(truth) <= bounds[..., 1]), np.isfinite(bounds[..., 1])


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
