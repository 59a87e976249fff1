"""The data that ln L sees: a fixed, generous region of untouched voxels, and their covariance."""

import hashlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..data import Cube, GaussianBeam, Slit
from ..errors import NoEmissionError
from ..models.field import Field
from ..models.noise import Correlation, Covariance, Noise, measure_correlation
from ..models.operator import Operator
from ..preprocess.cutout import Cutout, cut_out
from ..preprocess.masks import bounding_box, clear_of_gaps, hull
from ..preprocess.moments import Guess
from ..preprocess.slit_look import cut_slit, find_trace
from ..preprocess.source_mask import SourceMask, find_source_mask
from .detection import Detection
from .options import ModelOptions

_SMALL = 150  # beams: up to this area, the brightness field can be as fine as a knot
_PIXELS_A_BEAM = 7  # finer pixels tell nothing more, so they are binned
_MOST_PIXELS = 3400  # beyond this the dense algebra takes over, so the data are binned


class Observation:
    """A cube's. The spectra of what was subtracted from it have their amplitudes integrated out in each pixel."""

    find: Callable[..., SourceMask] = staticmethod(find_source_mask)
    cut: Callable[..., Cutout] = staticmethod(cut_out)

    def __init__(self, detection: Detection, options: ModelOptions) -> None:
        cutout = detection.cutout
        self.correlation = noise_correlation(detection.cube, cutout, options.noise)
        if detection.cube.continuum_subtracted:
            line_free = np.median(cutout.empty.sum(0)[cutout.field.footprint])
            baseline = 2 * (2 * self.correlation.spectral.sum() - 1) / max(line_free, 2)
            self.correlation = replace(self.correlation, offset=max(self.correlation.offset, baseline))
        valid, channels = self._choose_voxels(detection, options.side)
        if self.region.sum() < 3 or channels.sum() < 3:
            name = detection.cube.name
            raise NoEmissionError(f"Too few voxels of {name} hold data. Check the blanks, and side (--side).")
        self.missing = ~valid[:, self.region].T & channels
        self.covariance = Covariance(
            self.correlation.coarser(self.field.instrument), self.region, *self._levels(channels, valid)
        )

    def _choose_voxels(self, detection: Detection, side: str) -> tuple[np.ndarray, np.ndarray]:
        """Sets the field and the region. Returns which voxels are sound, and which channels count."""
        cutout, whole = detection.cutout, detection.cutout.field
        beam = whole.instrument.beam_pixels
        box = bounding_box(cutout.window, 2, 2.5 * beam)
        spectra = [prior * shape[cutout.box[0]] for _, shape, prior in detection.screened.shapes]
        if spectra := [spectrum for spectrum in spectra if spectrum[box[0]].any()]:
            # The channels beside the line are what tells such a spectrum from it.
            held = np.r_[np.flatnonzero(np.any(spectra, axis=0)), box[0].start, box[0].stop - 1]
            box = (slice(int(held.min()), int(held.max()) + 1), *box[1:])
            self.correlation = replace(self.correlation, shapes=np.array(spectra)[:, box[0]])
        self.box, outline = box, hull(whole.cut(*box).footprint, 0.8 * beam)
        self.is_small = bool(outline.sum() <= _SMALL * 1.133 * beam**2)
        binning = max(int(np.ceil(np.sqrt(outline.sum() / _MOST_PIXELS))), int(beam / _PIXELS_A_BEAM), 1)
        self.field = replace(whole, mask=cutout.window).cut(*box).coarser(binning)
        outermost = detection.rings.edges[-1] if detection.stops_short else None
        region = outline[::binning, ::binning] & _wanted(self.field, detection.guess, side, outermost)
        valid = self.field.valid & ~_far_noisier(self.field, region)
        channels = valid[:, region & valid.any(0)].mean(1) > 0.5 if (region & valid.any(0)).any() else valid.any((1, 2))
        region &= valid[channels].sum(0) > 0.5 * channels.sum()
        self.region, channels = clear_of_gaps(self.field, valid, region, channels)
        return valid, channels

    @property
    def binning(self) -> int:
        return round(self.field.instrument.grid.step)

    @property
    def identity(self) -> str:
        """The same for two likelihoods only if they see the same voxels with the same noise."""
        seen = np.ascontiguousarray(self.field.data[:, self.region])
        return hashlib.sha256(seen.tobytes() + np.float32(self.covariance.log_determinant).tobytes()).hexdigest()

    def _levels(self, channels: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise as a pixel factor times a channel factor, truest where the line is."""
        sigma = self.field.sigma[:, self.region].T.astype(float)
        channel = np.median(sigma / np.median(sigma, axis=1)[:, None], axis=0)
        signal = np.where(self.field.mask[:, self.region], np.maximum(self.field.data[:, self.region], 0), 0).T ** 2
        weight = (signal + 1) * valid[:, self.region].T + 1e-9
        pixel = np.sqrt(np.average((sigma / channel) ** 2, weights=weight, axis=1))
        # A filled-in voxel carries no information, so the rest of its spectrum must count for less.
        pixel /= np.sqrt(1 - self.missing.mean(1))
        return pixel, np.where(channels, channel, np.inf)

    def fill_blanks(self, operator: Operator, model: np.ndarray) -> None:
        """Give each stray blank the value that, given `model` and its neighbours' noise, leaves no trace in χ²."""
        residual = np.where(self.missing, 0, operator.data - model)

        def pulled(values: np.ndarray) -> np.ndarray:
            table = np.zeros(residual.shape)
            table[self.missing] = values
            return self.covariance.solve(table)[self.missing]

        count = int(self.missing.sum())
        target = -self.covariance.solve(residual)[self.missing]
        residual[self.missing], _ = cg(LinearOperator((count,) * 2, pulled, dtype=float), target, rtol=1e-3, maxiter=60)
        operator.data = model + residual


class SlitObservation(Observation):
    """The rows that hold the galaxy and its negative traces, and two beams beyond."""

    find, cut = staticmethod(find_trace), staticmethod(cut_slit)

    def _choose_voxels(self, detection: Detection, side: str) -> tuple[np.ndarray, np.ndarray]:
        cutout, whole = detection.cutout, detection.cutout.field
        self.box = bounding_box(cutout.window, 4, 2 * whole.instrument.beam_pixels)
        self.field, self.is_small = replace(whole, mask=cutout.window).cut(*self.box), True
        valid = self.field.valid
        channels = valid[:, valid.any(0)].mean(1) > 0.5
        self.region = valid[channels].sum(0) > 0.5 * channels.sum()
        return valid, channels


def observation_type(cube: Cube) -> type[Observation]:
    return SlitObservation if isinstance(cube, Slit) else Observation


def observe(detection: Detection, options: ModelOptions) -> Observation:
    return observation_type(detection.cube)(detection, options)


def noise_correlation(cube: Cube, cutout: Cutout, noise: Noise) -> Correlation:
    field = cutout.field
    if isinstance(cube, Slit):  # resampling correlates its noise over a pixel or two, whatever the PSF
        field = replace(field, instrument=replace(field.instrument, beam=GaussianBeam(2 * cube.pixel_size)))
    return measure_correlation(field, cutout.empty, noise, not (cube.is_optical or isinstance(cube, Slit)))


def _wanted(field: Field, guess: Guess, side: str, outermost: float | None) -> np.ndarray:
    values, beam = guess.values, field.instrument.fwhm
    major, minor = field.instrument.grid.disc_axes(values["x0"], values["y0"], values["pa"])
    wanted = {"both": np.ones(major.shape, bool), "receding": major > 0, "approaching": major < 0}[side]
    if outermost is not None:
        squash = np.cos(np.radians(values["inc"]))
        wanted &= np.hypot(major / (outermost + beam / 2), minor / (outermost * squash + beam / 2)) < 1
    return wanted


def _far_noisier(field: Field, region: np.ndarray) -> np.ndarray:
    """Voxels whose error is out of all proportion to their pixel's and channel's, and not for being bright."""
    sigma = field.sigma
    pixel = np.median(sigma, axis=0)
    channel = np.median((sigma / pixel)[:, region], axis=1)[:, None, None] if region.any() else 1.0
    return (sigma > 3 * pixel * channel) & (field.data < 5 * sigma)
