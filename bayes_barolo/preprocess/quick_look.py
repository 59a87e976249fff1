"""The first guess of every fit: a 3D fit to a reduced copy of the field."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from .._threads import Mapper
from ..measurement.operator import Operator
from ..measurement.optics import DirectOptics, Optics
from ..models.field import Field
from .initial_fit import InitialFit
from .moments import Guess, moment_guess
from .reduced import MARGIN, ReducedField

# The numbers here are round choices. They move the first guess, and so the default rings, but are no part of ln L.
_MOST_CELLS = 900  # a galaxy with more is many beams across, and its clumps average out
_ARM_WIDTH = 0.1  # of the galaxy's radius, as a Gaussian sigma: about that of an arm or a bar
_STALLED = 0.3  # of the instrument's line width: a disc that is slowed to this may have started the wrong way round
_MOST_LEFT = 1 / 3  # of the misfit: if a free map leaves more, clumps are not its cause, and the map goes astray


class QuickLook:
    """A fit to a reduced copy of the field. It weights voxels as independent, which misfit upsets least."""

    def __init__(
        self,
        field: Field,
        held: dict[str, float],
        fixed_ratios: frozenset[str],
        layer: str,
        threads: Mapper = map,
        starts: Sequence[Guess] = (),
        optics: Callable[[Field, np.ndarray], Optics] | None = None,
    ) -> None:
        """Where the galaxy is not seen directly, its `optics` and some `starts` on its own plane must be given."""
        starts = starts or [moment_guess(field, held)]
        optics = optics or partial(DirectOptics, cell_size=1.0)
        self._data = data = ReducedField(field)
        operator = Operator(data.small, data.region, data.covariance, optics(data.small, data.region))
        outermost = starts[0].reach + 0.5 * operator.instrument.fwhm
        zones = int(np.clip(outermost / (MARGIN * operator.instrument.fwhm), 4, 10))  # each is a cube to render
        edges = np.linspace(0, outermost, zones + 1)

        def rough_fit(start: Guess) -> InitialFit:
            initial = InitialFit(operator, start, set(held) | fixed_ratios, edges, layer, threads)
            initial.fit_density()
            initial.fit_kinematics(2.0)  # roughly: the light is still only guessed
            return initial

        trials, width = list(map(rough_fit, starts)), np.sqrt(operator.instrument.line_variance)
        for guess in [one.guess for one in trials if one.guess.speed < _STALLED * width and "pa" not in held]:
            turned = guess.values | {"pa": guess.values["pa"] + 180}
            trials.append(rough_fit(replace(guess, values=turned, speed=width + guess.values["vdisp"])))
        self._smooth = initial = min(trials, key=lambda one: one.light().chi2) if len(trials) > 1 else trials[0]
        initial.fit_density()
        initial.fit_kinematics(0.3)
        initial.average_over_inclination(self._misfit)
        initial.fit_density()

    def guess(self, outline: Guess | None = None) -> Guess:
        """The best axisymmetric disc; or, given an `outline`, the one under any clumps that it misses."""
        guess = (outline and self._under_clumps(outline)) or self._smooth.guess
        return replace(guess, values=guess.values | {"pa": guess.values["pa"] % 360})

    def _under_clumps(self, outline: Guess) -> Guess | None:
        if self._smooth.operator.cells > _MOST_CELLS or not (
            initial := self._smooth.under_clumps(outline, self._misfit)
        ):
            return None
        clumpy, smooth = (self._misfit(fit.light().cube) - 1 for fit in (initial, self._smooth))
        if clumpy > _MOST_LEFT * smooth:
            return None
        initial.fit_all_light()  # rings must cover the clumps too
        return initial.guess

    def explained(self, field: Field) -> float:
        """The share of the signal inside `field`'s mask that the fitted disc accounts for."""
        inside = self._data.binned(field.cut(*self._data.box)).mask[:, self._data.region].T
        operator = self._smooth.operator
        model = operator.seen(self._smooth.light().cube)
        noise = inside.sum() * self._data.rms**2
        signal = np.sum(operator.data[inside] ** 2) - noise
        return float(1 - (np.sum((operator.data - model)[inside] ** 2) - noise) / signal) if signal > 0 else 0.0

    def _misfit(self, cube: np.ndarray) -> float:
        """The power in what a model `cube` leaves of the data, over that of noise, on the scales that set its shape.

        Clumps, arms and bars are as wide as the beam and the line at least, so they average out far less than noise.
        """
        operator, instrument = self._smooth.operator, self._data.small.instrument
        model = operator.seen(cube)
        planes = np.zeros((2, *self._data.region.shape, instrument.channels))
        levels = np.sqrt(operator.covariance.precision.diagonal())
        planes[:, self._data.region] = [
            operator.covariance.whiten(one) * levels for one in (operator.data - model, model)
        ]
        radius = np.sqrt(self._data.small.footprint.sum() / np.pi)
        width = max(instrument.resolution / instrument.grid.spacing, _ARM_WIDTH * radius)
        line = np.sqrt(self._smooth.guess.values["vdisp"] ** 2 + instrument.line_variance) / instrument.channel_width
        sigmas = np.array([width, width, line])
        smoothed = ndimage.gaussian_filter(planes[0], sigmas, mode="constant")
        of_noise = 1 / np.prod(np.maximum(2 * np.sqrt(np.pi) * sigmas, 1))
        return max(float(np.average(smoothed**2, weights=np.abs(planes[1]) + 1e-30) / of_noise), 1.0)
