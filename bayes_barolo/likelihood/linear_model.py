"""What a model leaves of the data, where the cube is linear in the gas (ε = 0). Then sampling renders no cube.

Each row of g − g₀ is written in a few radial basis functions. With c their coefficients, the modes' amplitudes are
linear in c, and χ² outside the modes is a quadratic form.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._optimise import positive
from .._threads import Mapper
from ..models.galaxy.galaxy import GasLayout
from ..models.rings import DENSITY, INC, PA, VDISP, VSYS, WIND_SHARE, X0, Y0, Z0
from .projected import SPEEDS, WIDTHS, WIND, deproject, displacement, project_gradient
from .psf import PsfTemplates
from .rendered_model import Inputs, Overlaps, RenderedModel, Residual

_TOLERANCE = 0.01  # of any change that a parameter makes: what the basis may leave out
_STEP = 0.005  # of a line's width or a beam's sigma, for the derivatives: nearly linear, and far above rounding


@dataclass(frozen=True)
class LinearModel:
    """It holds nothing of the size of a cube, so it is cheap to send to another process."""

    layout: GasLayout
    psf: PsfTemplates  # without their cubes
    reference_gas: np.ndarray
    basis: np.ndarray  # from g − g₀, flattened, to its coefficients. The PSF's follow those.
    reference_amplitudes: np.ndarray
    overlaps: Overlaps  # of the coefficients' cubes
    scores: np.ndarray  # and their products with the reference's residual outside the modes

    nonlinearity, batch = 0.0, 256

    @property
    def size(self) -> int:
        """On the scale of `RenderedModel.size`. Inverting the modes' covariance is nearly all of the work."""
        return len(self.reference_amplitudes) ** 2 // 4

    def _coefficients(self, inputs: Inputs) -> np.ndarray:
        moved = displacement(self.reference_gas, inputs.gas)
        return np.hstack([moved.reshape(len(moved), -1) @ self.basis, inputs.psf])

    def residual(self, inputs: Inputs) -> Residual:
        coefficients = self._coefficients(inputs)
        half_gradient = coefficients @ self.overlaps.outside - self.scores

        def gradient(by_amplitudes: np.ndarray, by_outside: float) -> tuple[np.ndarray, np.ndarray]:
            by_coefficients = 2 * by_outside * half_gradient - by_amplitudes @ self.overlaps.amplitudes.T
            by_projected = by_coefficients[:, : self.basis.shape[1]] @ self.basis.T
            by_gas = project_gradient(inputs.gas, by_projected.reshape(inputs.gas.shape))
            return by_gas, by_coefficients[:, self.basis.shape[1] :]

        amplitudes = self.reference_amplitudes - coefficients @ self.overlaps.amplitudes
        return Residual(amplitudes, np.sum(coefficients * (half_gradient - self.scores), axis=1), gradient)

    def differences(self, inputs: Inputs, threads: Mapper = map) -> Overlaps:
        """Of the changes from the first model to each of the others."""
        steps = np.diff(self._coefficients(inputs), axis=0).cumsum(0)
        return Overlaps(steps @ self.overlaps.outside @ steps.T, steps @ self.overlaps.amplitudes)


def linearise(model: RenderedModel, examples: list[np.ndarray], threads: Mapper = map) -> LinearModel:
    """Each of `examples` is the gas of one model and then of its near neighbours. The basis spans their changes."""
    reference = model.reference_gas
    moved = [displacement(reference, gas) for gas in examples]
    shapes = np.vstack([np.vstack([one[:1], one[1:] - one[:1]]) for one in moved]).swapaxes(0, 1)
    # The density's change is a share of the reference's, so that a faint annulus counts as much as a bright one.
    shapes[DENSITY] /= reference[0, DENSITY]
    bases = [_basis(own, shapes[list(SPEEDS)] if row in SPEEDS else own[None]) for row, own in enumerate(shapes)]
    functions = [(row, function) for row, basis in enumerate(bases) for function in basis.T]
    cubes = np.empty((len(functions) + len(model.psf.powers), *model.reference_cube.shape), np.float32)

    def fill(place: int) -> None:
        cubes[place] = _derivative(model, *functions[place])

    list(threads(fill, range(len(functions))))
    cubes[len(functions) :] = model.psf.cubes.reshape(-1, *cubes.shape[1:])
    overlaps = model.overlaps(cubes, threads)
    scores = model.scores(cubes, overlaps)
    overlaps = overlaps._replace(outside=positive(overlaps.outside))  # it is a small difference of rounded numbers
    bases[DENSITY] = bases[DENSITY] / reference[0, DENSITY, :, None]
    psf, basis = replace(model.psf, cubes=np.zeros((0, 0))), linalg.block_diag(*bases)
    return LinearModel(model.layout, psf, reference, basis, model.reference_amplitudes, overlaps, scores)


def _basis(shapes: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """A truncated SVD that reproduces each of `shapes`, to a share of the longest profile `beside` it."""
    lengths = np.linalg.norm(beside, axis=2).max(0)
    scaled = shapes[lengths > 1e-9] / lengths[lengths > 1e-9, None]
    axes = np.linalg.svd(scaled, full_matrices=False)[2].T
    left_out = np.cumsum((scaled @ axes)[:, ::-1] ** 2, axis=1)[:, ::-1].max(0, initial=0)
    return axes[:, left_out > _TOLERANCE**2]


def _derivative(model: RenderedModel, row: int, function: np.ndarray) -> np.ndarray:
    """Of the cube, along a radial `function` of one `row` of g.

    The cube is a sum over annuli, each in proportion to its density. So every annulus takes the same small step, which
    keeps a variance positive, and the function weights their densities.
    """
    forward, projected = model.forward, model.reference_gas.copy()

    def render() -> np.ndarray:
        return forward.renderer.cubes(forward.models(deproject(projected)).scaled(function[None]), model.brightness)[0]

    if row == DENSITY:
        return render()
    if row in (WIND_SHARE, *WIND):  # these derivatives do not depend on the share, which may be too small to step
        strongest = projected[0, :, projected[0, WIND_SHARE].argmax()]
        projected[0, [WIND_SHARE, *WIND]] = 0.5 * strongest[[WIND_SHARE, *WIND], None] / strongest[WIND_SHARE]
    before, step = render(), _step(model, row)
    projected[:, row] += step
    return (render() - before) / np.float32(step)


def _step(model: RenderedModel, row: int) -> float:
    instrument, projected = model.forward.operator.instrument, model.reference_gas[0]
    width, sigma = np.sqrt(np.median(projected[VDISP]) + instrument.line_variance), instrument.resolution
    angle = sigma / model.forward.renderer.annuli.radius.max()  # radians, by which the outermost annulus moves a sigma
    sizes = dict.fromkeys((*SPEEDS, *WIND, VSYS), width) | dict.fromkeys(WIDTHS, width**2)
    sizes |= dict.fromkeys((X0, Y0), sigma / instrument.grid.spacing * instrument.grid.step)
    tilt = 2 * angle * (np.sqrt(np.median(projected[INC])) + 5 * angle)  # the same in cos² i, and enough when edge-on
    sizes |= {PA: np.degrees(angle), INC: -tilt if projected[INC].max() > 0.9 else tilt}
    sizes[Z0] = 40 * sigma**2  # a layer has few points, and a thinner step would show them
    return _STEP * float(sizes.get(row, 1.0))
