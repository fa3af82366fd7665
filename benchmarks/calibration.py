"""The cost of a fit, the coverage of its intervals, and how each set of constants does at each site."""

import argparse
import json
import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import calibrate
import jaxplume as jp
from benchmarks import peers
from calibrate.campaigns.campaign import USED
from calibrate.reports.text import fit_summary, statistics_table
from jaxplume.integrate.maps import atlas
from jaxplume.integrate.scenes import choice
from jaxplume.io.models.catalogue import named_constants
from tests.integrate.test_maps import ROADS, homes
from tests.support.campaigns import Traffic, coverage, four_sites, general_motors, made_up_sites
from tests.support.scenes import hand_made_scene, random_weather, relative_errors


def cost(other: Path | None) -> None:
    """The default command as a whole process with no cache, in turns with that of an `other` checkout."""
    places = [Path.cwd(), *([other.resolve()] if other else [])]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxplume", "calibrate", "--out", folder]

        def seconds(place: Path, *more: object) -> float:
            return peers.timed([*command, *more], Path(folder), PYTHONPATH=place, JAXPLUME_CACHE="").seconds

        times = np.median([[seconds(place) for place in places] for _ in range(3)], axis=0)
        for place, taken in zip(places, times, strict=True):
            print(f"{place}: {taken:.1f} s, or {taken / times[-1]:.2f} of the last")
        print(f"With 200 bootstrap refits: {seconds(places[0], '--bootstrap', 200):.1f} s")


def ratios(_: None) -> None:
    """Adam on a loss of one's own against the default command, and NUTS against none, by the clock and in CPU time."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*more: object, cache: object = "") -> np.ndarray:
            command = [sys.executable, "-m", "jaxplume", "calibrate", "--out", folder, *more]
            before = _clocks(resource.RUSAGE_CHILDREN)
            peers.timed(command, Path(folder), PYTHONPATH=Path.cwd(), JAXPLUME_CACHE=cache)
            return _clocks(resource.RUSAGE_CHILDREN) - before

        default = seconds(cache=Path(folder, "cache"))
        cached = seconds(cache=Path(folder, "cache"))
        plain = seconds("--cross-validate", "none")
        sampled = seconds("--cross-validate", "none", "--nuts", 400)
        r_hat = json.loads(Path(folder, "fit.json").read_text())["uncertainty"]["nuts"]["r_hat"]
    compiling, stepping = _adam()
    for what, ours, theirs in (
        ("150 steps of Adam, against the default command", stepping, default),
        ("The same, against that command with its code cached", stepping, cached),
        ("Compiling that step, against the default command", compiling, default),
        (f"400 draws with an R-hat of {r_hat:.3f}, against none", sampled, plain),
    ):
        clock, cpu = (f"{a:.1f} s / {b:.1f} s = {a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
        print(f"{what}: {clock} by the clock, and {cpu} of CPU")


def _clocks(who: int) -> np.ndarray:
    usage = resource.getrusage(who)
    return np.array([time.monotonic(), usage.ru_utime + usage.ru_stime])


def _adam() -> tuple[np.ndarray, np.ndarray]:
    """The times of the first step of the manual's loop, and of 150 more."""
    predict = calibrate.predictor()
    optimiser = optax.adam(0.05)

    def loss(logs: jp.NearSurface) -> jax.Array:
        return jnp.abs(jnp.log(predict(jax.tree.map(jnp.exp, logs)) / predict.observed)).mean()

    @jax.jit
    def step(logs: jp.NearSurface, state: optax.OptState) -> tuple[jp.NearSurface, optax.OptState]:
        updates, state = optimiser.update(jax.grad(loss)(logs), state)
        return optax.apply_updates(logs, updates), state

    logs = jax.tree.map(np.log, jp.NearSurface())
    carried = logs, optimiser.init(logs)
    clocks = [_clocks(resource.RUSAGE_SELF)]
    for count in (1, 150):
        for _ in range(count):
            carried = jax.block_until_ready(step(*carried))
        clocks.append(_clocks(resource.RUSAGE_SELF))
    return tuple(np.diff(clocks, axis=0))


def intervals(_: None) -> None:
    """All three methods on the real data."""
    fit = calibrate.fit(bootstrap=1000, nuts=400, cross_validate=["run", "campaign"])
    print(fit_summary(fit), *(doubt.diagnostics for doubt in fit.uncertainty.values()), *fit.warnings, sep="\n")


def simulation(_: None) -> None:
    """200 made-up campaigns."""
    fit = calibrate.fit()
    held, bounded, _ = coverage(fit, trials=200, seed=0)
    print(f"The intervals hold the truth {held.mean():.1%} of the time, and {bounded.mean():.1%} of them are bounded")
    print(", ".join(f"{name} {share:.1%}" for name, share in zip(fit.constants, held.mean(axis=0), strict=True)))


def posterior(_: None) -> None:
    """Made-up campaigns whose errors are the real ones, with a random sign for each run."""
    real = calibrate.fit()
    rows = real.observations[real.observations["status"] == USED]
    truth = np.array(list(real.constants.values()))
    errors = np.log(rows["observed"] / real.predictions["fitted"])
    cluster = rows.groupby(["site", "cluster"]).ngroup()
    generator = np.random.default_rng(0)
    held = []
    for seed in range(30):
        signs = generator.choice([-1, 1], cluster.max() + 1)[cluster]
        values = real.predictions["fitted"] * np.exp(signs * errors)  # The embedded runs have a unit emission.
        campaigns = [
            replace(one, observations=one.observations.assign(value=values[rows["campaign"] == one.name].to_numpy()))
            for one in real.campaigns
        ]
        found = calibrate.fit(campaigns, nuts=200, seed=seed, progress=False).uncertainty
        logs = np.log(found["nuts"].draws)
        centre = logs.mean(axis=0)
        plain = np.exp(np.quantile(centre + (logs - centre) / found["nuts"].diagnostics["widening"], [0.05, 0.95], 0))
        ends = found["sandwich"].intervals.T, found["nuts"].intervals.T, plain
        held.append([(low <= truth) & (truth <= high) for low, high in ends])
    table = pd.DataFrame(np.mean(held, axis=0), ["sandwich", "nuts", "nuts, not widened"], list(real.constants))
    print(table.assign(all=table.mean(axis=1)).round(2))


def made_up(_: None) -> None:
    """200 studies of four sites, with noise of 0.2 for sites, runs and arcs, and a fifth site that no fit sees."""
    campaign = made_up_sites(jp.load_model("refit"), 5)
    for site_effects in (True, False):
        fit = calibrate.fit(campaign, site_effects=site_effects)
        held, _, fifth = coverage(fit, 200, 0, (0.2, 0.2, 0.2), "site 2")
        print(f"With {site_effects=}: constants {held.mean():.1%} {held.mean(axis=0)}, fifth site {fifth.mean():.1%}")


def sites(_: None) -> None:
    """The four real ones."""
    campaigns = four_sites(peers.real_data())
    print(fit_summary(calibrate.fit(campaigns, site_effects=True, cross_validate="site")))
    for campaign in campaigns:
        scores = calibrate.evaluate(named_constants(), campaign).query("campaign == 'all'")
        print(campaign.name, statistics_table(scores[["constants", "rms_log", "m_g"]]), sep="\n")


def roadside(_: None) -> None:
    """The share within a factor of 2, and the geometric mean of predicted over observed, at a kerb and in a canyon."""
    data = peers.real_data()
    models = {name: jp.load_model(name) for name in ("venkatram2013", "aermod2023", "refit")}
    stirred = {f"traffic, {stirring}": Traffic(stirring=stirring) for stirring in (0.05, 0.1, 0.2)}
    scores = calibrate.evaluate(models | stirred, general_motors(data)).query("campaign != 'all'")
    print(statistics_table(scores[["stability", "constants", "count", "fac2"]].assign(ratio=1 / scores["MG"])))

    folder = data / "tracer/roadside/hornsgatan-2010"
    site = {"time_zone": "UTC+1", "latitude": 59.17, "longitude": 18.3, "values": {"wind_height": 25, "roughness": 1}}
    met = jp.read_met(folder / "weather.csv", **site)
    street = jp.read_sources(folder / "roads.csv"), jp.read_receptors(folder / "receptors.csv")[:1], met
    monitor, background = (
        pd.read_csv(folder / name, index_col=0, parse_dates=True)["concentration"].shift(freq="h")
        for name in ("monitors.csv", "background.csv")
    )
    added = (monitor - background).loc[lambda values: values > 0]
    for name, model in models.items():
        found = jp.run(*street, model=model, method="exact", time_factors=folder / "factors.csv").concentration
        ratios = (found.squeeze().to_pandas() / added).loc[lambda values: values > 0]
        mean = np.exp(np.log(ratios).mean())
        print(f"In {len(ratios):,} hours of the canyon, {name}: {ratios.between(0.5, 2).mean():.2f}; {mean:.2f}")


def columns(_: None) -> None:
    """A family with hourly columns by the table, its fallback, members and a map, each against `exact`."""
    generator = np.random.default_rng(0)
    flow = np.array([0, 200, 6000, 900, np.nan, 3000, 50, 1500])
    kinds = random_weather(3, 8).replace(columns={"flow": flow, "speed": generator.uniform(10, 120, 8)})
    hours = np.arange(256)
    met = kinds[hours % 8].replace(wind_direction=(hours // 8 + generator.random(256)) * 360 / 32)
    good = np.isfinite(met.columns["flow"])
    model = Traffic()
    site = ROADS, homes()
    exact = jp.prepare(*site, method="exact")

    def report(what: str, found: jax.Array, expected: jax.Array) -> None:
        errors = relative_errors(np.sum(np.asarray(found), axis=-1), expected.sum(axis=-1))
        print(f"{what}: {np.quantile(errors, 0.99):.2%} at the 99th percentile, and {errors.max():.2%} at worst")

    means = np.array([exact.mean(model, met.replace(flow=factor * met.columns["flow"])) for factor in (1, 3)])
    with mock.patch.object(choice, "_TABLE_START", 0.0), mock.patch.object(atlas, "_pays", return_value=True):
        mapped = jp.run(*site, met, model=model, average="period")
        report(mapped.plan.rstrip("."), mapped.concentration, means[:1])
        members = jp.ensemble(*site, met, model=model, samples={"flow_factor": [1, 3]})
        report(f"With members, {members.plan.rstrip('.')}", members.concentration.to_numpy()[..., None], means)
    table = hand_made_scene(model, *site, met)
    for factor in (1, 1000):
        busy = met.replace(flow=factor * met.columns["flow"])
        what = f"At {factor} times the flow, the table leaves out {np.sum(~table.covers(model, busy))} hours"
        report(what, table.concentration(model, busy)[good], exact.concentration(model, busy)[good])


def main() -> None:
    parts = {
        part.__name__: part
        for part in (cost, ratios, intervals, simulation, posterior, made_up, sites, roadside, columns)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("other", type=Path, nargs="?", help="Another checkout, for cost")
    given = parser.parse_args()
    parts[given.part](given.other)


if __name__ == "__main__":
    main()
