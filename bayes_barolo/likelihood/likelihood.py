"""The public likelihood."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..data import Cube
from ..errors import OptionError
from .cubes import gaussian_model_cube
from .model import Model
from .options import ModelOptions, option_names, refuse_unknown
from .ring_state import RingState


class Likelihood:
    """ln L of a tilted-ring model for one galaxy, as a function of a parameter vector.

    It takes the model options of `fit`, is picklable, and can be called from several threads.
    """

    def __init__(self, cube: Cube, **options: Any) -> None:
        self._set_up(cube, options, ring_by_ring=False)

    @classmethod
    def _ring_by_ring(cls, cube: Cube, **options: Any) -> "Likelihood":
        likelihood = cls.__new__(cls)
        likelihood._set_up(cube, options, ring_by_ring=True)
        return likelihood

    def _set_up(self, cube: Cube, options: dict[str, Any], ring_by_ring: bool) -> None:
        if not isinstance(cube, Cube):
            raise OptionError(f"A Cube is needed, not {type(cube).__name__}. Read one with Cube.read.")
        refuse_unknown(options, option_names(ModelOptions), "Likelihood")
        with threadpool_limits(1):  # so that results do not depend on the number of cores
            self._model = Model(cube, ModelOptions(**options), ring_by_ring)
        self._model.warn_of_assumptions()

    @property
    def names(self) -> list[str]:
        """The parameters, in the vector's order."""
        return list(self._model.space.names)

    @property
    def units(self) -> list[str]:
        return [self._model.unit_of(parameter) for parameter in self._model.parameters]

    @property
    def priors(self) -> dict[str, str]:
        """Each parameter's prior, in words."""
        return {parameter.name: parameter.prior_text for parameter in self._model.parameters}

    @property
    def ndim(self) -> int:
        return len(self._model.parameters)

    @property
    def start(self) -> np.ndarray:
        """A starting point: the given values, and first guesses for the rest."""
        return self._model.start.copy()

    @property
    def periodic(self) -> list[int]:
        """The places in the vector of angles that wrap round."""
        return np.flatnonzero(self._model.space.periodic).tolist()

    @property
    def radius(self) -> np.ndarray:
        """The rings' radii in arcsec."""
        return self._model.rings.radius.copy()

    def __call__(self, vector: Any) -> float:
        """The normalised ln L. Values of the data are in units of their noise."""
        vector = self._checked(vector)
        return self._model.log_likelihood(vector) if np.isfinite(vector).all() else -np.inf

    def log_prior(self, vector: Any) -> float:
        return float(self._model.space.log_prior(self._checked(vector)))

    def log_posterior(self, vector: Any) -> float:
        prior = self.log_prior(vector)
        return prior + self(vector) if np.isfinite(prior) else -np.inf

    def prior_transform(self, unit: Any) -> np.ndarray:
        """Takes a point of the unit cube to a draw from the prior."""
        return self._model.space.prior_transform(self._checked(unit))

    def residual(self, vector: Any) -> float:
        """The paper's residual F, averaged over the rings."""
        state, vector = RingState(self._model), self._checked(vector)
        state.adjust_pattern(vector)
        residuals = map(state.residuals(vector), range(len(self._model.rings)))
        return float(np.mean([residual(residual.values) for residual in residuals if residual.pixels]))

    def model_cube(self, vector: Any) -> Cube:
        """The model, normalised to the data."""
        return self._model.cube.with_data(gaussian_model_cube(self._model, self._checked(vector)))

    def _checked(self, vector: Any) -> np.ndarray:
        vector = np.asarray(vector, dtype=float)
        if vector.shape != self._model.start.shape:
            raise OptionError(f"The vector must hold {self.ndim} values ({', '.join(self.names)}), not {vector.shape}.")
        return vector
