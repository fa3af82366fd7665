"""Draws the manual's pictures into `figures/`, from made-up sites and the embedded tracer data."""

import contextlib
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import calibrate
import jaxplume as jp
from calibrate.campaigns.campaign import usable_rows
from calibrate.reports.figures import draw_scatter, panels
from jaxplume.cli import main
from jaxplume.cli.demo_town import town_weather
from jaxplume.plots.images import write_picture

FOLDER = Path(__file__).resolve().with_name("figures")
MODEL, BLUE, ORANGE, GREEN = jp.NearSurface(), "#0072b2", "#d55e00", "#009e73"

ROOMS = {
    "Pure JAX": ["runtime", "physics", "physics/\nspreads", "physics/\nfluxes", "physics/\naermod"],
    "Networks": [
        "integrate",
        "integrate/\nobstacles",
        "integrate/\nareas",
        "integrate/\nmaps",
        "integrate/\ntable",
        "integrate/\nscenes",
    ],
    "Files": ["io", "io/text", "io/site", "io/series", "io/models", "io/results", "io/rline", "io/aermod"],
    "Whole jobs": ["job", "reporting", "members", "execution", "plots", "study", "cli"],
    "Calibration": ["calibrate/\ncampaigns", "calibrate/\nfitting", "calibrate/\nreports", "calibrate"],
}


def _panels(count: int, height: float = 3.3, **options: bool) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def fluxes() -> Figure:
    figure, panels = _panels(3)
    hours = np.arange(1, 25)
    for cloud, colour, label in ((0.0, ORANGE, "clear"), (1.0, BLUE, "overcast")):
        table = {"date": "2024-06-01", "time": hours, "wind_speed": 3, "wind_direction": 270, "cloud_cover": cloud}
        site = {"latitude": 48, "longitude": 15, "time_zone": "UTC+1"}
        met = jp.read_met(table, values={"wind_height": 10, "roughness": 0.1, "temperature": 290}, **site)
        for axes, values in zip(
            panels, (met.friction_velocity, 1 / met.obukhov_length, met.mixing_height), strict=True
        ):
            axes.plot(hours, values, color=colour, label=label)
    for axes, title in zip(panels, ("u* [m/s]", "1/L [1/m], above 0 if stable", "Mixing height [m]"), strict=True):
        axes.set(title=title, xlabel="Hour of the day", xticks=range(0, 25, 6))
    panels[1].legend(title="A wind of 3 m/s")
    return figure


def rooms() -> Figure:
    figure = Figure(figsize=(10, 4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.35, 8.5), ylim=(4.55, -0.55))
    axes.axis("off")
    for row, ((title, names), colour) in enumerate(zip(ROOMS.items(), (BLUE, BLUE, GREEN, ORANGE, "0.4"), strict=True)):
        axes.text(-1.3, row, title, va="center", weight="bold")
        for column, name in enumerate(names):
            axes.barh(row, 0.92, 0.75, column, color=colour, alpha=0.18)
            axes.text(column + 0.46, row, name, ha="center", va="center")
    axes.annotate("", (8.15, -0.4), (8.15, 4.4), arrowprops={"arrowstyle": "->", "lw": 1.5})
    axes.text(8.33, 2, "imports point up, or to the left", rotation=90, ha="center", va="center")
    return figure


def coupling() -> Figure:
    (figure, (depth, wind)), distance = _panels(2), np.geomspace(1, 2000)
    met = jp.Weather(3.0, 0.0, 10.0, np.array([0.31, 0.26, 0.17]), np.array([-20, 1e4, 20]), 0.1, 1000.0)
    state = jp.plume_state(MODEL, met, distance, height=1.3, sigma_z0=1.2)
    for row, (label, colour) in enumerate(
        {"Unstable, L = -20 m": ORANGE, "Neutral": GREEN, "Stable, L = 20 m": BLUE}.items()
    ):
        depth.loglog(distance, state.sigma_z[row], color=colour, label=label)
        wind.semilogx(distance, state.wind[row], color=colour)
    depth.set(title="The plume deepens", xlabel="Distance [m]", ylabel="Vertical spread [m]")
    wind.set(title="So it meets a faster wind", xlabel="Distance [m]", ylabel="Effective wind [m/s]", ylim=0)
    depth.legend(title="With 3 m/s at 10 m", frameon=False)
    return figure


def meander() -> Figure:
    (figure, panels), (x, y) = (
        _panels(3, 2.7, sharey=True),
        np.meshgrid(np.arange(-99, 201, 2.0), np.arange(-119, 121, 2.0)),
    )
    site = (
        jp.Points(0.0, 0.0, 1.0, 1.0),
        jp.Receptors(x.ravel(), y.ravel(), 1.5),
        jp.Weather(2.0, 270, 10, 0.15, 25, 0.1),
    )
    for axes, (part, title) in zip(
        panels, {"plume": "The plume", "meander": "The meander", "total": "Their sum"}.items(), strict=True
    ):
        values = np.maximum(jp.concentration(MODEL.replace(part=part), *site).reshape(x.shape), 1)
        mesh = axes.pcolormesh(x, y, values, norm="log", vmin=10, vmax=3e4, cmap="YlOrRd")
        axes.set(title=title, aspect="equal", xlabel="Along the wind [m]")
    panels[0].set_ylabel("Across the wind [m]")
    figure.colorbar(mesh, ax=panels, label="µg/m³ from 1 g/s", shrink=0.8)
    return figure


def road_choices() -> Figure:
    (figure, (traffic, widths)), distance = _panels(2, sharey=True), np.geomspace(12, 300, 30)
    homes, met = jp.Receptors(distance, 0.0, 1.5), jp.read_met(town_weather())

    def mean(height: float, sigma_z0: float, x: np.ndarray, width: float) -> np.ndarray:
        road = jp.Roads(x, -2000.0, x, 2000.0, height, sigma_z0, 1e-3 / len(x), width)
        return jp.run(road, homes, met, average="period").concentration.to_numpy().ravel()

    traffic.semilogx(distance, mean(1.3, 1.2, np.zeros(1), 7), color=BLUE, label="Cars: 1.3 m and 1.2 m")
    traffic.semilogx(distance, mean(3.4, 3.2, np.zeros(1), 7), color=ORANGE, label="Lorries: 3.4 m and 3.2 m")
    widths.semilogx(distance, mean(1.3, 1.2, np.zeros(1), 0), color=BLUE, label="A thin line")
    widths.semilogx(distance, mean(1.3, 1.2, np.zeros(1), 21), "--", color=ORANGE, label="One link, 21 m wide")
    widths.semilogx(distance, mean(1.3, 1.2, 3.5 * np.arange(-2.5, 3), 3.5), color=GREEN, label="Six lanes, 3.5 m each")
    traffic.set(title="Height and initial spread", ylabel="Annual mean [µg/m³] from 1 mg/m/s", ylim=0)
    widths.set(title="Width")
    for axes in (traffic, widths):
        axes.set(xlabel="Distance from the middle of the road [m]")
        axes.set_xticks([15, 30, 100, 300], [15, 30, 100, 300])
        axes.minorticks_off()
        axes.legend(frameon=False)
    return figure


def obstacles() -> Figure:
    (figure, axes), x = _panels(1, 3.6), np.r_[-np.geomspace(150, 16, 20), np.nan, np.geomspace(16, 150, 20)]
    road, table = jp.Roads(0.0, -1000.0, 0.0, 1000.0, 1.3, 1.2, 1e-3, 14.0), town_weather()
    table = table.assign(convective_height=table.mixing_height, mechanical_height=table.mixing_height)
    met = jp.read_met(table, values={"temperature": 288, "temperature_height": 2, "lapse_rate": 0.01})[::7]
    for label, colour, fields in (
        ("Open country", "0.4", {}),
        ("A city of a million", ORANGE, {"urban_population": 1e6}),
        ("A cutting 6 m deep", GREEN, {"cutting_depth": 6.0, "cutting_top": 30.0, "cutting_bottom": 20.0}),
        ("A 6 m barrier at 15 m", BLUE, {"barrier_height": 6.0, "barrier_offset": 15.0}),
    ):
        site = road.replace(**fields), jp.Receptors(np.nan_to_num(x), 0.0, 1.5), met
        mean = jp.run(*site, model=jp.Aermod(), average="period").concentration.to_numpy().ravel()
        axes.plot(x, mean, color=colour, label=label)
    axes.axvspan(-7, 7, color="0.85")
    axes.set(xlabel="Distance east of the middle of the road [m]", ylabel="Annual mean [µg/m³] from 1 mg/m/s", ylim=0)
    axes.legend(frameon=False)
    return figure


def method_errors() -> Figure:
    (figure, axes), rng = _panels(1, 3.6), np.random.default_rng(0)
    start = [1, 1j] @ rng.uniform(-600, 600, (2, 40))
    end = start + rng.uniform(50, 600, 40) * np.exp(1j * rng.uniform(0, 2 * np.pi, 40))
    roads = jp.Roads(start.real, start.imag, end.real, end.imag, 1.3, 1.2, 1e-3, rng.uniform(3, 22, 40))
    site, met = (roads, jp.Receptors(*rng.uniform(-700, 700, (2, 200)), 1.5)), jp.read_met(town_weather())[::37]
    exact = np.asarray(jp.prepare(*site, method="exact").concentration(MODEL, met))
    counted = exact > 1e-3 * exact.max(axis=1, keepdims=True)
    for method, colour in {"fast": BLUE, "briant": GREEN, "horst-venkatram": ORANGE}.items():
        values = np.asarray(jp.prepare(*site, method=method, hours=10**6).concentration(MODEL, met))
        errors = np.sort(100 * np.abs(values[counted] / exact[counted] - 1))
        axes.loglog(errors, np.linspace(100, 100 / len(errors), len(errors)), color=colour, label=method)
    axes.set(xlim=(0.003, 300), xlabel="Error against exact [%]", ylabel="Hourly values with a larger error [%]")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def fit() -> Figure:
    tables = {name: usable_rows(calibrate.predict(jp.load_model(name))) for name in ("venkatram2013", "refit")}
    predictions = {name: table["predicted"].to_numpy() for name, table in tables.items()}
    return panels(draw_scatter, tables["refit"], predictions)


def sites() -> Figure | None:
    """Needs the two sites that are not embedded."""
    if "JAXPLUME_REAL_DATA" not in os.environ:
        return None
    others = Path(os.environ["JAXPLUME_REAL_DATA"], "tracer/campaigns")
    campaigns = {"Prairie Grass": "prairie-grass-full", "Idaho Falls": "idaho-falls"}
    campaigns |= {"Ginninderra": others / "ginninderra", "EPA's OTM 33A": others / "epa-otm33a"}
    (figure, axes), sets = _panels(1), ("venkatram2013", "aermod2023", "refit", "refit-lateral")
    errors = [calibrate.evaluate({name: name for name in sets}, own).rms_log[-4:] for own in campaigns.values()]
    for index, (name, colour) in enumerate(zip(sets, ("0.6", GREEN, BLUE, ORANGE), strict=True)):
        bars = axes.bar(np.arange(4) + 0.2 * index - 0.3, np.array(errors)[:, index], 0.19, color=colour, label=name)
        axes.bar_label(bars, fmt="%.2f", fontsize=9)
    labels = [f"{name}\n{'in the refits' if index < 2 else 'unseen'}" for index, name in enumerate(campaigns)]
    axes.set(xticks=range(4), xticklabels=labels, ylabel="RMS of ln(predicted / observed)", ylim=(0, 0.58))
    axes.legend(ncols=4, frameon=False, loc="upper center")
    return figure


def tubes() -> None:
    rng, met = np.random.default_rng(0), jp.read_met(town_weather())[::11]
    x, road = np.geomspace(6, 300, 24) * (-1) ** np.arange(24), jp.Roads(0, -900, 0, 900, 1.3, 1.2, 3e-4)
    places, chemistry = jp.Receptors(x, 0.0, 2.0, name=tuple(map(str, range(24)))), {"no2": jp.Arm2(), "background": 15}
    true = jp.run(road.replace(emission=6e-4), places, met, average="period", **chemistry).no2.to_numpy()[0]
    readings = {"name": places.name, "concentration": true * rng.normal(1, 0.1, 24)}
    jp.invert(road, places, met, readings, out=FOLDER / "tubes.png", **chemistry)


def bypass() -> None:
    """By the files and commands of its page."""
    page = (FOLDER.parent / "assessment.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        town_weather().to_csv("weather.csv", index=False)
        for name, text in re.findall(r'```\w+ title="(.*?)"\n(.*?)```', page, re.DOTALL):
            Path(name).write_text(text)
        for line in re.findall(r"^jaxplume (.*)", page.replace("\\\n", " "), re.MULTILINE):
            with contextlib.suppress(SystemExit):
                main(shlex.split(f"{line} --pollutant NOx --out scheme.png" if line.startswith("compare") else line))
        (FOLDER / "bypass.png").write_bytes(Path("scheme.png").read_bytes())


def demo_map() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            main(["demo", "--out", "."])
        except SystemExit:
            (FOLDER / "demo-map.png").write_bytes(Path(folder, "map.png").read_bytes())


if __name__ == "__main__":
    jp.enable_compilation_cache()
    for draw in (
        rooms,
        coupling,
        meander,
        fluxes,
        road_choices,
        obstacles,
        method_errors,
        fit,
        sites,
        tubes,
        bypass,
        demo_map,
    ):
        if draw.__name__ in (sys.argv[1:] or [draw.__name__]) and (figure := draw()):
            write_picture(FOLDER / f"{draw.__name__.replace('_', '-')}.png", figure)
