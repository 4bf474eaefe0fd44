"""Exact solutions of the Navier–Stokes equations, as velocities and a pressure over the density."""

import numpy as np

import jaxfusion as jf


def grids(t, lines):
    return dict(zip(["t", *lines], np.meshgrid(t, *lines.values(), indexing="ij"), strict=True))


def taylor(t, lines, viscosity=0.02, stream=(1.0, 0.3)):
    """Taylor's decaying vortex, carried by a uniform stream."""
    at = grids(t, lines)
    x, y = at["x"] - stream[0] * at["t"], at["y"] - stream[1] * at["t"]
    core = 1 + 4 * viscosity * at["t"]  # The square of its radius.
    spin = np.exp(-(x**2 + y**2) / core) / core**2
    velocity = {"u": stream[0] - y * spin, "v": stream[1] + x * spin}
    return jf.Field(velocity, t, lines), -core * spin**2 / 4


def beltrami(t, lines, viscosity=0.1, stream=0.7):
    """The Arnold–Beltrami–Childress flow, carried along x. Its vorticity is its own velocity."""
    at = grids(t, lines)
    x, y, z = at["x"] - stream * at["t"], at["y"], at["z"]
    own = np.exp(-viscosity * at["t"]) * np.array(
        [
            np.sin(z) + 0.5 * np.cos(y),
            0.8 * np.sin(x) + np.cos(z),
            0.5 * np.sin(y) + 0.8 * np.cos(x),
        ]
    )
    velocity = {"u": own[0] + stream, "v": own[1], "w": own[2]}
    return jf.Field(velocity, t, lines), -(own**2).sum(0) / 2


def error(found, exact):
    """The rms error, with each instant's level taken out, over the rms of the exact pressure."""
    known = np.isfinite(found).all(0)
    found, exact = (x[:, known] - x[:, known].mean(1, keepdims=True) for x in (found, exact))
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)
