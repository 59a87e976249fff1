"""A noiseless mock, and fresh noise to observe it with."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data import Cube
from ...likelihood.joining import in_rest_frame
from ...models.disc import Disc
from ...models.mock import _unit_noise
from ...results.replicas import NoiseLike


@dataclass(frozen=True)
class EvenNoise:
    """That of a described set-up."""

    like: Cube
    as_beam: bool
    rms: float

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.float32(self.rms) * _unit_noise(self.like, self.as_beam, rng)


@dataclass(frozen=True)
class MockSource:
    """`signal` is `disc` without noise, on the grid of `noise`. `identity` tells one noise from another."""

    disc: Disc
    signal: Cube
    noise: NoiseLike | EvenNoise
    identity: Any
    magnification: float | None = None

    @property
    def peak_snr(self) -> float:
        return float(self.signal.data.max()) / self.noise.rms

    def observe(self, rng: np.random.Generator) -> Cube:
        return self.signal.with_data(self.signal.data + self.noise.draw(rng))


def at_rest(cube: Cube, options: Mapping[str, Any]) -> Cube:
    """With the velocities that a fit under `options` works in."""
    with warnings.catch_warnings(action="ignore"):
        return in_rest_frame(cube, options["mass"].redshift) if "mass" in options else cube


def as_observed(cube: Cube, options: Mapping[str, Any]) -> Cube:
    """The inverse of `at_rest`, or else a fit with a mass model would stretch the velocities a second time."""
    if (again := at_rest(cube, options)) is cube:
        return cube
    slope, shift = np.polyfit(again.edges, cube.edges, 1)
    return replace(cube, velocity=slope * cube.velocity + shift, edges=slope * cube.edges + shift)
