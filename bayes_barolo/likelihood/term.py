"""One observation's term of ln L, and its exact gradient. docs/posterior.md has the equation and its symbols.

ln L = ln Normal(a + a_clumps; 0, C(s)) + ln Normal(p; 0, s₀²) − Δχ²⊥ / 2τ + constant

Here and in the models, `by_x` is the gradient of ln L with respect to x, and `outside` is Δχ²⊥.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._optimise import positive
from .._threads import Mapper
from ..models.galaxy.galaxy import Rows
from .discrepancy import NOISE
from .linear_model import LinearModel
from .modes import ModeCovariance
from .rendered_model import Inputs, RenderedModel, batches

_DIRECTIONS = 16  # that share the fields' second order. With far more, a bright disc's rings zigzag to fit it.
_BRIGHT = 200.0  # S/N: the ring values are then known to a small share of a beam and of a line's width
LEAST_RENDERED = 0.25  # of ε: below it, what is left of the second order is not worth a cube
_DETECTED = 2.0  # S/N, of the fields' second order


@dataclass(frozen=True)
class LineShapeResiduals:
    """p: the reference's residual along patterns of line shape that no field can make. They measure s₀."""

    count: int = 0
    chi2: float = 0.0

    @property
    def noise_scale(self) -> float:
        """The likeliest s₀ that is at least 1."""
        return float(np.sqrt(max(self.chi2 / max(self.count, 1), 1.0)))

    def log_density(self, variance: np.ndarray) -> np.ndarray:
        return -(self.chi2 / variance + self.count * np.log(variance)) / 2

    def gradient(self, variance: np.ndarray) -> np.ndarray:
        return (self.chi2 / variance - self.count) / variance / 2


@dataclass(frozen=True)
class LikelihoodTerm:
    model: RenderedModel | LinearModel  # from the gas to a and Δχ²⊥
    covariance: ModeCovariance  # C(s)
    clump_amplitudes: np.ndarray  # a_clumps: the reference's clumps are in the model, but count against their prior
    scales: Mapping[str, float]  # the values of s that are not sampled
    constant: float
    line_shapes: LineShapeResiduals = LineShapeResiduals()
    signal: float = 0.0  # S²: the (S/N)² of the reference
    second_order: float = 0.0  # E²: the (S/N)² of what the fields' first order leaves out

    @property
    def temperature(self) -> float:
        """τ."""
        return self.scales.get(NOISE, 1.0) ** 2 + self.second_order / _DIRECTIONS

    @property
    def nonlinearity(self) -> float:
        """ε, which falls to zero for either of two reasons.

        A bright disc is known so well that its own second order is negligible. And a disc that bent more than the
        fields do could stray from the truth, to imitate their second order.
        """
        noise = self.scales.get(NOISE, 1.0)
        faint = np.clip(2 - 2 * np.sqrt(self.signal) / (_BRIGHT * noise), 0, 1)
        return float(faint * max(1 - self.second_order / (_DETECTED * noise) ** 2, 0.0))

    def inputs(self, rows: Rows, count: int = 1) -> Inputs:
        """From the rows of `count` models, the argument of the other methods."""
        scales = np.ones((count, self.covariance.parts))
        for k, name in enumerate(self.covariance.names):
            scales[:, k : k + 1] = rows.get(name, self.scales.get(name, 1.0))
        return Inputs(self.model.layout.table(rows, count), self.model.psf.coefficients(rows, count), scales**2)

    def log_likelihood(self, inputs: Inputs) -> np.ndarray:
        return np.concatenate([self._evaluate(some)[0] for some in self._batches(inputs)])

    def gradient(self, inputs: Inputs) -> tuple[np.ndarray, Inputs]:
        """ln L, and its gradient."""
        values, gradients = zip(*((value, later()) for value, later in map(self._evaluate, self._batches(inputs))))
        return np.concatenate(values), Inputs(*map(np.concatenate, zip(*gradients)))

    def _evaluate(self, inputs: Inputs) -> tuple[np.ndarray, Callable[[], Inputs]]:
        finite = np.isfinite(inputs.gas.sum((1, 2)))
        if not finite.all():  # the renderer must not be given such values
            inputs = inputs._replace(gas=np.nan_to_num(inputs.gas, nan=0, posinf=0, neginf=0))
        residual, noise_variance = self.model.residual(inputs), inputs.variances[:, 0]
        modes = self.covariance.log_density(residual.amplitudes + self.clump_amplitudes, inputs.variances)
        by_outside = -1 / (2 * self.temperature)
        values = modes.values + self.line_shapes.log_density(noise_variance) + by_outside * residual.outside

        def gradient() -> Inputs:
            modes.by_variances[:, 0] += self.line_shapes.gradient(noise_variance)
            return Inputs(*residual.gradient(modes.by_amplitudes, by_outside), modes.by_variances)

        return np.where(finite & np.isfinite(values), values + self.constant, -np.inf), gradient

    def _batches(self, inputs: Inputs) -> Iterator[Inputs]:
        return map(inputs.of, batches(len(inputs.gas), self.model.batch))

    def fisher(self, inputs: Inputs, threads: Mapper = map) -> np.ndarray:
        """The Fisher information of the steps from the first model to each of the others."""
        changes, variances = self.model.differences(inputs, threads), inputs.variances
        of_amplitudes, of_variances = self.covariance.fisher(variances[0])
        of_variances[0, 0] += self.line_shapes.count / variances[0, 0] ** 2 / 2
        steps = variances[1:] - variances[0]
        return (
            positive(changes.outside) / self.temperature  # it is a small difference of rounded numbers
            + changes.amplitudes @ of_amplitudes @ changes.amplitudes.T
            + steps @ of_variances @ steps.T
        )

    @property
    def rendered(self) -> RenderedModel:
        """For what needs cubes, which a linear model does not keep."""
        assert isinstance(self.model, RenderedModel)
        return self.model

    def rendered_with(self, nonlinearity: float) -> "LikelihoodTerm":
        return replace(self, model=replace(self.rendered, nonlinearity=nonlinearity))

    def conditional_mean(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Given one model: the mean of the clumps at their nodes, and the cube with the mean of every field added."""
        model, inputs = self.rendered, self.inputs(rows)
        amplitudes, variances = model.residual(inputs).amplitudes, inputs.variances
        solved = -self.covariance.log_density(amplitudes + self.clump_amplitudes, variances).by_amplitudes
        clumpiness = variances[0, self.covariance.names.index("clumpiness")] if len(model.modes.to_clumps) else 0.0
        fields = model.modes.cubes(amplitudes - variances[0, 0] * solved)
        cube = model.reference_cube + model.changes(inputs)[0] + fields[0]
        return clumpiness * model.modes.to_clumps @ solved[0], cube

    def drawn_amplitudes(self, inputs: Inputs, templates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each model, one draw of the amplitudes of some `templates` that were integrated out."""
        design, variances = self.rendered.overlaps(templates).amplitudes, inputs.variances
        residuals = np.vstack([self.model.residual(some).amplitudes for some in self._batches(inputs)])
        means = -self.covariance.log_density(residuals + self.clump_amplitudes, variances).by_amplitudes @ design.T
        covariance = np.eye(len(design)) - design @ self.covariance.fisher(np.median(variances, axis=0))[0] @ design.T
        return means + rng.multivariate_normal(np.zeros(len(design)), positive(covariance), len(means))

    @cached_property
    def measured_modes(self) -> float:
        """How many of the modes the data know better than the fields' priors do."""
        noise = self.scales.get(NOISE, 1.0) ** 2
        return float(np.sum(1 - noise * self.covariance.fisher(self.inputs({}).variances[0])[0].diagonal()))
