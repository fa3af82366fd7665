"""A made-up city's year and its ensemble on any device, beside a bare matrix product. It needs no files.

With a GPU: `pip install -e '.[test,cuda]'`, and then `python -m benchmarks.device --device gpu`.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jaxplume.integrate.matrices import field

import jaxplume as jp
from jaxplume.execution.platforms import on_platform
from jaxplume.runtime import cache, devices
from tests.support.devices import as_on_gpus, counting
from tests.support.scenes import random_weather, relative_errors

SIX_CONSTANTS = {name: f"{value / 1.5}:{value * 1.5}" for name, value in jp.NearSurface().leaves().items()}


def made_up_city(links: int, receptors: int, side: float) -> tuple[jp.Roads, jp.Receptors]:
    """Links of 20 to 100 m, and receptors, at random in a square with this `side` [m]."""
    rng = np.random.default_rng(0)
    start, along = rng.uniform(0, side, (2, links)), rng.uniform(20, 100, links) * np.exp(1j * rng.uniform(0, 7, links))
    roads = jp.Roads(*start, start[0] + along.real, start[1] + along.imag, 1.0, 2.0, 1e-3)
    return roads, jp.Receptors(*rng.uniform(0, side, (2, receptors)), 1.5)


def product_shapes(*scene: object) -> tuple[list[tuple[int, int]], int]:
    """A run's largest matrix product, and how many of them hold as many operations as all of its products."""
    seen, original = [], field._add_tile

    def noted(*arguments: jax.Array) -> jax.Array:
        seen.append((arguments[1].shape[2], *arguments[-1].shape))
        return original(*arguments)

    with mock.patch.object(field, "_add_tile", noted):
        jp.run(*scene, progress=False)
    rows, inner, hours = max(seen)
    return [(rows, inner), (inner, hours)], round(np.prod(seen, axis=1).sum() / (rows * inner * hours))


class CountingCache:
    """Adds up XLA's own count of operations and bytes over all compiled steps of a run."""

    def __init__(self) -> None:
        self.costs: list[dict[str, float]] = []

    def compiled(self, function: Callable, _: str, arguments: object, donated: bool) -> Callable:
        found = jax.jit(function).lower(*jax.tree.leaves(arguments))
        costs, compiled = found.cost_analysis() or {}, found.compile()
        memory = compiled.memory_analysis()
        moved = memory.argument_size_in_bytes + memory.output_size_in_bytes + 2 * memory.temp_size_in_bytes
        cost = {"calls": 1, "operations": costs.get("flops", 0) + costs.get("transcendentals", 0), "bytes": moved}
        return lambda *leaves: self.costs.append(cost) or compiled(*leaves)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def year(roads: jp.Roads, receptors: jp.Receptors, met: jp.Weather) -> None:
    """One run of all hours."""
    for label in ("First", "Second"):
        print(f"{label} run: {seconds(lambda: jp.run(roads, receptors, met)):.1f} s")
    with mock.patch.object(cache, "active", counted := CountingCache()):
        fast = jp.run(roads, receptors, met).concentration[:32, :8]
    total = sum(map(Counter, counted.costs), Counter())
    operations, moved = total["operations"] / 1e9, total["bytes"] / 1e9
    print(f"{total['calls']:,} steps, {operations:,.0f} GFLOP, at most {moved:,.0f} GB moved")
    square, multiply = jnp.ones((4096, 4096)), jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    rate = 2 * 4096**3 / 1e9 / min(seconds(lambda: multiply(square)) for _ in range(3))
    print(f"A bare product: {rate:,.0f} GFLOP/s, so {operations / rate:.2f} s for that many")
    with on_platform("cpu"):
        exact = jp.run(roads, receptors[:8], met[:32], method="exact").concentration
    print(f"Worst error against exact on the CPU: {relative_errors(fast, exact).max():.2%}")


def ensemble(site: tuple, members: int) -> None:
    """The host's time is that in which no batch is under way. Before the first, it holds geometry and compiling."""
    with counting() as counts:
        started = time.perf_counter()
        whole = seconds(lambda: jp.ensemble(*site, vary=SIX_CONSTANTS, members=members))
    starts, ends = np.array(sorted(counts.busy)).T
    busy = np.sum(np.maximum(ends - np.maximum(starts, np.r_[0, np.maximum.accumulate(ends)[:-1]]), 0))
    before = (starts[0] - started) / whole
    print(
        f"{members:,} members on {len(devices.local_devices())} devices: {whole:.1f} s, of which {before:.1%} came "
        f"before the first batch, and the host took {1 - busy / whole - before:.1%} after it.\n"
        f"{counts.batches:,} batches, {counts.launches:,} launches, {members / counts.computed:.1%} real "
        f"members, {counts.copies:,} copies to the host of {counts.bytes / 1e6:.1f} MB in all"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--members", type=int, default=300)
    parser.add_argument("--simulate", type=int, nargs="+", default=[], help="Only ensembles, as on so many GPUs")
    given, site = parser.parse_args(), (*made_up_city(1416, 1000, 15e3), random_weather(0, 8744))
    if given.simulate:
        jax.config.update("jax_num_cpu_devices", max(given.simulate))
    with on_platform(given.device):
        print("On", jnp.ones(1).device.device_kind)
        for count in given.simulate:
            with as_on_gpus(count):
                ensemble(site, given.members)
        if not given.simulate:
            ensemble(site, given.members)
            year(*site)


if __name__ == "__main__":
    main()
