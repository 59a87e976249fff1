"""Setting up the paper's ring-by-ring fit, from top to bottom."""

from dataclasses import dataclass, replace

import numpy as np

from ..data import Cube
from ..detect.masks import generous, with_companion_lines
from ..detect.pilot import line_ratios
from ..errors import OptionError
from ..galaxy.galaxy import Galaxy
from ..galaxy.parameters import with_prior
from ..model.annuli import with_skirt
from ..model.normalisation import NORMALISATIONS, Normalisation
from .choosing import check_priors, chosen_norm, ring_galaxy, with_density
from .observation import observe
from .options import ModelOptions
from .residual import RingCore
from .sighting import Sighting, sight
from .term import prepare_lighting
from .tracer import View, sample_annuli, view_of

_MOST_DEFAULT_RINGS = 100
_OF_POSTERIORS = ("shared", "curves", "priors", "smoothness", "beam_error", "lsf_error", "departures", "mass")


@dataclass(frozen=True)
class RingModel:
    """A galaxy, and the machinery of the paper's residual for it."""

    sighting: Sighting
    options: ModelOptions
    free: tuple[str, ...]
    norm: type[Normalisation]
    galaxy: Galaxy
    core: RingCore
    map_view: View | None  # a flux map comes from ln L


def set_up_rings(cube: Cube, options: ModelOptions) -> RingModel:
    for name in _OF_POSTERIORS:
        if getattr(options, name):
            raise OptionError(f"{name} needs a posterior. Give method (--method) laplace, emcee or dynesty.")
    free = options.free_names(("vrot", "vdisp", "inc", "pa"))
    sighting = sight(cube, options, free, _MOST_DEFAULT_RINGS, under_clumps=True)
    norm = chosen_norm(options, free) or NORMALISATIONS["local"]
    free = with_density(free, options, norm)
    galaxy = ring_galaxy(sighting, options, free, set(free), norm)
    galaxy = replace(galaxy, parameters=[with_prior(one, options) for one in galaxy.parameters])
    check_priors(options, free, galaxy.parameters)
    view = None
    if norm.has_map:
        lighting = prepare_lighting(sighting, observe(sighting, options), options, norm, flat=False)
        view = view_of(galaxy, lighting, sighting, options.layer, {name: i for i, name in enumerate(galaxy.names)})
    return ring_model(sighting, options, free, norm, galaxy, view)


def ring_model(
    sighting: Sighting,
    options: ModelOptions,
    free: tuple[str, ...],
    norm: type[Normalisation],
    galaxy: Galaxy,
    view: View | None,
) -> RingModel:
    scene, rings = sighting.scene, galaxy.rings
    instrument, width = scene.field.instrument, rings.edges[-1] / len(rings)
    mask = with_companion_lines(sighting.target.mask[scene.box], instrument)
    if norm.solves_brightness:
        edges = sighting.with_skirt(rings.edges, width)
    else:
        edges = with_skirt(rings.edges, rings.edges[-1], width)
    annuli = sample_annuli(galaxy, edges, instrument, options.layer, norm.point_spacing, galaxy.start)
    ratios: np.ndarray = line_ratios(instrument.lines, sighting.guess.ratios)
    core = RingCore(scene, mask, generous(mask, instrument), rings, annuli, options, norm, ratios)
    return RingModel(sighting, options, free, norm, galaxy, core, view if norm.has_map else None)
