"""Each cube made ready by itself: its detection, first guess, voxels, noise and forward model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._threads import Mapper
from ..data import Cube
from ..errors import warn_of_assumption
from ..models.annuli import Annuli
from ..models.galaxy.departures import DiscScales
from ..models.galaxy.light import RadialLight
from ..models.normalisation import MAP, Normalisation
from .expansion import Expansion
from .forward import ForwardModel
from .galaxy_set_up import chosen_norm, disc_scales, is_flat, with_density
from .observations import Observation, observe
from .options import FREE_BY_DEFAULT, ModelOptions

MOST_SAMPLED_RINGS = 16  # by default: each is a dimension, so a larger galaxy gets wider rings
DISC = FREE_BY_DEFAULT["emcee"]
_POINTS = 1200  # that a disc is rendered from, if they then lie 0.7 to 1 sigmas of the beam apart


@dataclass(frozen=True)
class Prepared:
    observation: Observation
    options: ModelOptions
    free: tuple[str, ...]
    norm: Normalisation
    scales: DiscScales
    expansion: Expansion
    noise_scale: float = 1.0  # once the reference has shown it

    @property
    def has_clumps(self) -> bool:
        """Whether the normalisation itself asks for them, even without misfit."""
        return self.norm.has_map or self.norm.after_beam


def prepare_each(cubes: list[Cube], options: list[ModelOptions], threads: Mapper) -> list[Prepared]:
    """Slits come last: what the user does not say of the disc's angles, they take from a cube."""
    ready: dict[int, Prepared] = {}
    for k in sorted(range(len(cubes)), key=lambda k: len(cubes[k]._unmeasurable)):
        unknown = {"inc", "pa"}.intersection(cubes[k]._unmeasurable).difference(options[k].given, options[k].priors)
        angles = {name: next(iter(ready.values())).observation.guess.values[name] for name in unknown if ready}
        ready[k] = _prepare(cubes[k], options[k], k > 0, angles, threads)
    return [ready[k] for k in range(len(cubes))]


def _prepare(cube: Cube, options: ModelOptions, follows: bool, angles: dict[str, Any], threads: Mapper) -> Prepared:
    """A cube that `follows` the first has its own pixels and velocities, in which the user's values do not hold."""
    free = options.free_names(DISC)
    own = replace(options, x0=None, y0=None, vsys=None) if follows else options  # type: ignore[call-arg]
    own = replace(own, **angles) if angles else own
    observation = observe(cube, own, free, MOST_SAMPLED_RINGS, for_simplex=False, threads=threads)
    voxels = observation.voxels(options)
    if voxels.correlation.assumption:
        warn_of_assumption(voxels.correlation.assumption)

    norm = chosen_norm(options, free) or MAP
    free = tuple(name for name in with_density(free, options, norm) if name != "vrot" or options.mass is None)
    edges = observation.zone_edges(voxels, norm.solves_brightness)
    optics = observation.optics(voxels, edges[-1], is_flat(options, free))
    operator = voxels.operator(optics)

    observation = observation.with_fitted_light(voxels, operator, edges, options.layer)

    guess, instrument = observation.guess, operator.instrument
    thickness = max(instrument.resolution, np.max(options.given.get("z0", 0)))
    spacing = float(np.clip(edges[-1] / instrument.resolution * np.sqrt(np.pi / _POINTS), 0.7, 1.0))
    annuli = Annuli.sample(edges, guess.table, instrument, options.layer, spacing, thickness)
    forward = ForwardModel(optics.renderer(annuli), operator, observation.cutout.unit, guess.ratios)
    light = RadialLight(guess.density, guess.extent, edges[-1], instrument.fwhm)
    expansion = Expansion(forward, voxels, guess, light, observation.companions, threads)
    return Prepared(observation, options, free, norm, disc_scales(observation), expansion)
