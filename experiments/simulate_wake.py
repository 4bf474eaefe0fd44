"""Simulate the fluidic pinball at a Reynolds number of 150, and measure it as a lab would.

Three cylinders of diameter 1 stand in a stream of speed 1. The scheme is a regularised D2Q9 lattice
Boltzmann one (Latt and Chopard 2006), with bounce-back walls and sponges at the edges. It is
coarse, and no reference for the physics. The wake is chaotic, so no two machines give the same one.

    python -m experiments.simulate_wake FOLDER [--length TIME]

It writes wake.h5, with snapshots of u and v, 5 wires of u and 12 pressure taps, and wake_truth.h5.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from tqdm import trange

import jaxfusion as jf

CYLINDERS = np.array([(-1.3, 0.0), (0.0, 0.75), (0.0, -0.75)])
REYNOLDS = 150
CELLS, SPEED = 15, 0.1
"""Lattice cells to a diameter, and cells that the stream crosses in a lattice step."""
X, Y = -6 + np.arange(384) / CELLS, (np.arange(184) - 91.5) / CELLS
INSTANT, TIME_RATIO = 0.2, 60
"""The time between the sensors' samples, and the samples to a snapshot."""
FIELD = {"y": np.linspace(-3.5, 3.5, 36), "x": np.linspace(1.0, 12.8, 60)}
WIRE_ROWS = np.arange(6, 31, 6)
TAP_RADIUS, TAP_ANGLES = 0.6, np.radians([-90, -34, 34, 90])
NOISE = 0.02
"""That of a snapshot in units of the stream's speed, and that of a sensor over its own rms."""

FILES = "wake.h5", "wake_truth.h5"

LINKS = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]
RELAXATION = 1 / (0.5 + 3 * SPEED * CELLS / REYNOLDS)


STREAM = [0, SPEED, 0, SPEED**2, 0, 0]
"""The free stream's moments: the density's excess, the momentum, and its flux xx, xy and yy."""

Populations = dict[tuple[int, int], jax.Array]
"""By link, less those of still fluid. Each has the rows end to end, which XLA vectorises best."""


def moments_of(populations: Populations) -> list[jax.Array]:
    def moment(i: int, j: int) -> jax.Array:
        return sum(x**i * y**j * f for (x, y), f in populations.items() if x**i * y**j)

    excess = moment(0, 0)
    fluxes = moment(2, 0) - excess / 3, moment(1, 1), moment(0, 2) - excess / 3
    return [excess, moment(1, 0), moment(0, 1), *fluxes]


def populations_of(moments: Sequence[jax.Array]) -> Populations:
    """A regularised scheme keeps nothing but these six moments."""
    excess, u, v, xx, xy, yy = moments

    def population(x: int, y: int) -> jax.Array:
        terms = [3 * x, 3 * y, 4.5 * x * x - 1.5, 9 * x * y, 4.5 * y * y - 1.5]
        rest = sum(c * part for c, part in zip(terms, (u, v, xx, xy, yy), strict=True) if c)
        return 4 / 9 / 4 ** (x * x + y * y) * (excess + rest)

    return {link: population(*link) for link in LINKS}


def step(populations: Populations, solid: np.ndarray, sponge: jax.Array) -> Populations:
    """Collide and stream. What leaves a row enters the next, once the sponge has calmed it."""
    excess, u, v, *fluxes = moments_of(populations)
    relaxed = [
        flux + RELAXATION * (settled / (1 + excess) - flux)
        for flux, settled in zip(fluxes, (u * u, u * v, v * v), strict=True)
    ]
    pairs = zip([excess, u, v, *relaxed], STREAM, strict=True)
    leaving = populations_of([(now + sponge * free) / (1 + sponge) for now, free in pairs])

    def arrived(x: int, y: int) -> jax.Array:
        shift = y * len(X) + x
        streamed = jax.lax.pad(leaving[x, y], 0.0, [(shift, -shift, 0)])
        return jnp.where(np.roll(solid, shift), leaving[-x, -y], streamed) * ~solid

    return {link: arrived(*link) for link in LINKS}


def geometry() -> tuple[np.ndarray, np.ndarray]:
    """Where the cylinders are, and the rate at which the sponges restore the free stream."""
    x, y = (nodes.ravel() for nodes in np.meshgrid(X, Y))
    solid = np.any([np.hypot(x - a, y - b) < 0.5 for a, b in CYLINDERS], axis=0)
    depths = [(X[0] + 1 - x), (x - X[-1] + 4) / 4, abs(y) - Y[-1] + 1]
    sponge = 0.1 * np.clip(np.max(depths, axis=0), 0, 1) ** 2
    return solid, np.where(abs(y) < Y[-1] - 0.5 / CELLS, sponge, 1e6).astype(np.float32)


def read(values: jax.Array, x: np.ndarray, y: np.ndarray) -> jax.Array:
    places = [(y - Y[0]) * CELLS, (x - X[0]) * CELLS]
    return map_coordinates(values.reshape(len(Y), len(X)), places, order=1)


@jax.jit
def advance(state: Populations, sponge: jax.Array) -> tuple[Populations, dict[str, jax.Array]]:
    """Run from one snapshot to the next. Return u, v (instant, y, x) and p (instant, tap)."""
    solid, _ = geometry()
    nodes = np.meshgrid(FIELD["x"], FIELD["y"])
    around = TAP_RADIUS * np.stack([np.cos(TAP_ANGLES), np.sin(TAP_ANGLES)], axis=1)
    taps = (CYLINDERS[:, None] + around).reshape(-1, 2).T

    def instant(state: Populations, _: None) -> tuple[Populations, dict[str, jax.Array]]:
        excess, *momentum = moments_of(state)[:3]
        u, v = (read(part / (1 + excess), *nodes) / SPEED for part in momentum)
        seen = {"u": u, "v": v, "p": read(excess, *taps) / (3 * SPEED**2)}
        steps = round(INSTANT * CELLS / SPEED)
        return jax.lax.fori_loop(0, steps, lambda _, now: step(now, solid, sponge), state), seen

    return jax.lax.scan(instant, state, length=TIME_RATIO)


def simulate(length: float, settling: float, seed: int) -> tuple[jf.Measurements, jf.Field]:
    """Return the measurements, and the true field from 5% of the length on, for up to 360."""
    rng, period = np.random.default_rng(seed), INSTANT * TIME_RATIO
    moments = [np.full(len(Y) * len(X), free, np.float32) for free in STREAM]
    # A gust across the stream starts the shedding.
    moments[2] += 0.3 * SPEED * np.exp(-((X - 2) ** 2) - Y[:, None] ** 2).ravel()
    state, (_, sponge) = populations_of(moments), geometry()
    count = round(length / period)
    known = range(count // 20, min(count, count // 20 + 30) + 1)
    snapshots, wires, taps, truth = [], [], [], []
    for number in trange(-round(settling / period), count + 1, unit="snapshot"):
        state, seen = advance(state, sponge)
        velocity = np.stack([seen["u"], seen["v"]])
        if number >= 0:
            snapshots.append(velocity[:, 0].copy())
            wires.append(velocity[0][:, WIRE_ROWS, -1])
            taps.append(np.asarray(seen["p"]))
        if number in known:
            truth.append(velocity)

    def noisy(values: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        return values + NOISE * scale * rng.standard_normal(values.shape, np.float32)

    times = INSTANT * np.arange(count * TIME_RATIO + 1)
    u, p = (np.concatenate(parts)[: len(times)] for parts in (wires, taps))
    measured = jf.Measurements(
        dict(zip("uv", noisy(np.stack(snapshots, axis=1), 1.0), strict=True)),
        times[::TIME_RATIO],
        FIELD,
        {"u": noisy(u, u.std(0))},
        times,
        {"y": FIELD["y"][WIRE_ROWS], "x": np.full(len(WIRE_ROWS), FIELD["x"][-1])},
        signals={"p": noisy(p, p.std(0))},
        signal_times=times,
    )
    during = times[known[0] * TIME_RATIO : known[-1] * TIME_RATIO + 1]
    values = np.concatenate(truth, axis=1)[:, : len(during)]
    return measured, jf.Field(dict(zip("uv", values, strict=True)), during, FIELD)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="where to write the two files")
    parser.add_argument("--length", type=float, default=4800, help="12 to a snapshot")
    parser.add_argument("--settling", type=float, default=240, help="the time left out at first")
    parser.add_argument("--seed", type=int, default=0, help="that of the noise")
    options = parser.parse_args(arguments)
    paths = [options.folder / name for name in FILES]
    if options.length < INSTANT * TIME_RATIO or any(path.exists() for path in paths):
        parser.error("give a length of 12 or more, and a folder that holds no wake yet")
    options.folder.mkdir(parents=True, exist_ok=True)
    results = simulate(options.length, options.settling, options.seed)
    for result, path in zip(results, paths, strict=True):
        jf.save(result, path)
        print(f"wrote {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
