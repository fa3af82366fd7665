"""The freeway on any device: a member's time for the mean, the percentile and the gradient, and what a year launches.

With a GPU: `pip install -e '.[test,cuda]'`, and then `python -m benchmarks.device --device gpu`. Without the real
cases, a made-up ring road in made-up weather stands in for the freeway.
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxplume as jp
from benchmarks.city import City, freeway
from jaxplume.execution.platforms import on_platform
from jaxplume.runtime import devices
from tests.support.devices import as_on_gpus, counting
from tests.support.scenes import random_weather, ring_road

SIX_CONSTANTS = {name: f"{value / 1.5}:{value * 1.5}" for name, value in jp.NearSurface().leaves().items()}
PERCENTILE: dict[str, Any] = {"no2": jp.Arm2(), "background": 14, "percentiles": [99.8]}


def made_up_city(links: int, receptors: int, side: float) -> tuple[jp.Roads, jp.Receptors]:
    """Links of 20 to 100 m, and receptors, at random in a square with this `side` [m]."""
    rng = np.random.default_rng(0)
    start, along = rng.uniform(0, side, (2, links)), rng.uniform(20, 100, links) * np.exp(1j * rng.uniform(0, 7, links))
    roads = jp.Roads(*start, start[0] + along.real, start[1] + along.imag, 1.0, 2.0, 1e-3)
    return roads, jp.Receptors(*rng.uniform(0, side, (2, receptors)), 1.5)


def site() -> tuple[jp.Roads, jp.Receptors, jp.Weather]:
    if "JAXPLUME_REAL_DATA" not in os.environ:
        print("JAXPLUME_REAL_DATA is not set, so this is a made-up ring road.")
        met = random_weather(0, 8744)
        return *ring_road(566), met.replace(wind_direction=met.wind_direction.round(), roughness=0.07)
    roads, homes = freeway()
    return jp.read_sources(roads), jp.read_receptors(homes), jp.read_met(City.real().met)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


@contextmanager
def device_counts() -> Iterator[Counter]:
    """The programs that are compiled, their launches by JAX's profiler, and the host's waits for a result."""
    counts = Counter[str]()
    array = type(jnp.zeros(()))
    get, value = jax.device_get, array._value.fget
    copying = []

    def compiled(event: str, *_: object, **__: object) -> None:
        counts["programs"] += event.endswith("backend_compile_duration")

    def waited(function: Callable) -> Callable:
        def call(tree: Any) -> Any:
            counts["waits"] += not copying and any(isinstance(leaf, array) for leaf in jax.tree.leaves(tree))
            copying.append(True)
            try:
                return function(tree)
            finally:
                copying.pop()

        return call

    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    options.host_tracer_level = 1
    jax.monitoring.register_event_duration_secs_listener(compiled)
    with tempfile.TemporaryDirectory() as folder:
        with (
            jax.profiler.trace(folder, profiler_options=options),
            mock.patch.object(jax, "device_get", waited(get)),
            mock.patch.object(array, "_value", property(waited(value))),
        ):
            yield counts
        jax.monitoring.unregister_event_duration_listener(compiled)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    counts["launches"] = sum(event.name.endswith("Executable::ExecutePrepare") for event in events)


def year(records: tuple) -> None:
    """One run of all hours. On another device, it is checked against the CPU."""
    with device_counts() as counts:
        found = jp.run(*records, progress=False).concentration.to_numpy()
    print("The year: {programs} programs, {launches} launches, {waits} waits".format_map(counts))
    print(f"Once compiled, it takes {seconds(lambda: jp.run(*records, progress=False)):.1f} s")
    if devices.accelerator_space() is not None:
        with on_platform("cpu"):
            expected = jp.run(*records, progress=False).concentration.to_numpy()
        counted = expected > 0.01 * expected.max(axis=1, keepdims=True)
        print(f"Worst difference from the CPU: {np.abs(found[counted] / expected[counted] - 1).max():.3%}")


def members(label: str, records: tuple, count: int, **options: Any) -> None:
    """A member's time is taken from the end of the first batch, which compiles."""
    with counting() as counts:
        whole = seconds(lambda: jp.ensemble(*records, vary=SIX_CONSTANTS, members=count, progress=False, **options))
    ends = np.sort(np.array(counts.busy)[:, 1])
    first = 2 * min(2, counts.batches - 1)  # Each batch is two launches, and a CPU compiles two at once.
    each = (ends[-1] - ends[first - 1]) / (counts.computed * (1 - first / len(ends)))
    print(
        f"{label}: {1e3 * each:,.1f} ms a member once compiled, and {whole:.1f} s for {count:,} on "
        f"{len(devices.local_devices())} devices. {counts.batches:,} batches, {counts.launches:,} launches, "
        f"{counts.copies:,} waits, {count / counts.computed:.1%} real members",
        flush=True,
    )


def gradient(records: tuple) -> None:
    """Of the year's mean by the six constants, through a scene."""
    *places, met = records
    started = time.perf_counter()
    given = jax.block_until_ready((jp.NearSurface(), jp.prepare(*places, met=met), met))
    print(f"Preparing a scene takes {time.perf_counter() - started:.1f} s", flush=True)

    def mean(model: jp.NearSurface, scene: jp.Scene, met: jp.Weather) -> jax.Array:
        return scene.mean(model, met).mean()

    for label, function in (("A scene's mean", jax.jit(mean)), ("Its gradient", jax.jit(jax.grad(mean)))):
        first, *later = (seconds(lambda function=function: function(*given)) for _ in range(4))
        print(f"{label}: {1e3 * min(later):,.0f} ms, or {first:.1f} s with compiling", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--members", type=int, help="by default 20 on a CPU, and else 10,000")
    parser.add_argument("--simulate", type=int, help="Only the percentile, in batches as for so many GPUs")
    given = parser.parse_args()
    if given.simulate:
        jax.config.update("jax_num_cpu_devices", given.simulate)
    with on_platform(given.device):
        print("On", jnp.ones(1).device.device_kind)
        count = given.members or (20 if devices.accelerator_space() is None else 10_000)
        records = site()
        if given.simulate:
            with as_on_gpus(given.simulate):
                members("The percentile", records, count, **PERCENTILE)
            return
        year(records)
        members("The mean", records, count)
        members("The percentile", records, count, **PERCENTILE)
        gradient(records)


if __name__ == "__main__":
    main()
