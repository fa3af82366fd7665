"""`jaxplume demo`."""

import shlex
from pathlib import Path

import typer

from jaxplume.cli.options import option
from jaxplume.cli.terminal import say
from jaxplume.io.atomic import staged
from jaxplume.io.errors import InputError, place


def demo(
    context: typer.Context, out: Path = option("DIR", "The folder for inputs and results.", None, Path("jaxplume-demo"))
) -> None:
    """Run a made-up town for a year, draw its map, and refit the constants.

    The input files stay in the folder, as patterns for your own.
    """
    from jaxplume.cli import demo_town as town

    def command(*words: object) -> None:
        arguments = [str(word) for word in words]
        say(f"\n$ jaxplume {shlex.join(arguments)}")
        context.find_root().command.main(arguments, standalone_mode=False)

    roads, receptors, met, result = (out / name for name in ("roads.csv", "receptors.csv", "weather.csv", "mean.nc"))
    tables = {roads: town.town_roads(), receptors: town.town_receptors(), met: town.town_weather()}
    with staged(list(tables)) as drafts:
        for draft, (path, table) in zip(drafts, tables.items(), strict=True):
            table.to_csv(draft, index=False)
            if path.exists() and path.read_bytes() != draft.read_bytes():
                raise InputError(f"{place(path)}: the demo would replace this file. Choose another folder with --out.")
    inputs = ["--sources", roads, "--receptors", receptors, "--met", met, "--average", "period", "--pollutant", "NOx"]
    grid = ["--grid", town.SPACING, "--grid-bounds=-1500,-1000,1500,1000", "--grid-height", town.RECEPTOR_HEIGHT]
    command("run", *inputs, *grid, "--out", result, "--out", out / "map.png")
    # These campaigns do not determine d_s.
    command("calibrate", "--free", "a,b_s,b_u,c,d_u", "--cross-validate", "none", "--out", out / "fit")
    say(f"\nOpen {out / 'map.png'} and {out / 'fit' / 'report.html'}.")
