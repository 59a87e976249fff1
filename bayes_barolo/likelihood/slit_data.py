"""What a slit asks of the options, and the part of its spectrum that ln L sees."""

from dataclasses import replace

import numpy as np

from ..data import Cube, GaussianBeam, Slit
from ..errors import NoEmissionError, OptionError
from ..models.noise import Correlation, Covariance, Noise, measure_correlation
from ..preprocess.cutout import Cutout
from ..preprocess.masks import bounding_box
from .detection import Detection
from .observation import Observation
from .options import ModelOptions


def with_slit_geometry(cubes: list[Cube], options: ModelOptions) -> ModelOptions:
    """Slits alone cannot give inc or pa, so a value without a prior is held. Nor can one give its own offset."""
    if not any(isinstance(cube, Slit) for cube in cubes):
        return options
    if options.lens is not None:
        raise OptionError("A slit cannot be fitted through a lens (--lens). Fit the lensed cubes without it.")
    if options.side != "both" or options.norm == "local":
        raise OptionError("With a slit, side (--side) must be both, and norm (--norm) not local.")
    held = ["x0"] * isinstance(cubes[0], Slit)
    if all(isinstance(cube, Slit) for cube in cubes):
        if unknown := [name for name in ("inc", "pa") if name not in (*options.given, *options.priors)]:
            raise OptionError(
                f"A slit cannot give {' or '.join(unknown)}. Give each a value (--{unknown[0]}), or a prior (--prior "
                f"{unknown[0]}=norm:60,3) such as an image gives; or fit a cube beside it."
            )
        held += ["inc", "pa"]
    freed = {*(options.free or ()), *options.priors, *options.per_ring, *options.shared, *options.curves}
    return replace(options, fixed=(*options.fixed, *(name for name in held if name not in freed)))


def slit_correlation(cutout: Cutout, noise: Noise) -> Correlation:
    """Resampling correlates a spectrum's noise over a pixel or two, whatever the PSF."""
    instrument = cutout.field.instrument
    sharp = replace(instrument, beam=GaussianBeam(2 * instrument.grid.spacing))
    return measure_correlation(replace(cutout.field, instrument=sharp), cutout.empty, noise, False)


class SlitObservation(Observation):
    """The rows that hold the galaxy and its negative traces, and two beams beyond."""

    def __init__(self, detection: Detection, options: ModelOptions) -> None:
        cutout, whole = detection.cutout, detection.cutout.field
        self.correlation = slit_correlation(cutout, options.noise)
        if detection.cube.continuum_subtracted:
            line_free = max(float(np.median(cutout.empty.sum(0)[whole.footprint])), 2)
            baseline = 2 * (2 * self.correlation.spectral.sum() - 1) / line_free
            self.correlation = replace(self.correlation, offset=max(self.correlation.offset, baseline))
        self.box = bounding_box(cutout.window, 4, 2 * whole.instrument.beam_pixels)
        self.field, self.is_small, self.binning = replace(whole, mask=cutout.window).cut(*self.box), True, 1
        valid = self.field.valid
        channels = valid[:, valid.any(0)].mean(1) > 0.5
        self.region = valid[channels].sum(0) > 0.5 * channels.sum()
        if self.region.sum() < 3 or channels.sum() < 3:
            raise NoEmissionError(f"Too little of the line in {detection.cube.name} holds data. Check its blanks.")
        self.missing = ~valid[:, self.region].T & channels
        self.covariance = Covariance(self.correlation, self.region, *self._levels(channels, valid))
        self.noise_is_measured = options.noise.rms is None
