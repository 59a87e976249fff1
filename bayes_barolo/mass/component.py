"""What all components share. Inside, lengths are in kpc, masses in Msun and speeds in km/s."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import astropy.constants
import numpy as np

from ..models.galaxy.joint_priors import Relation
from ..models.galaxy.priors import describe
from .context import Context
from .parameters import Arcsec, Coefficient

G = float(astropy.constants.G.to_value("kpc km2 / (s2 Msun)"))
KINDS: dict[str, type["Component"]] = {}


class Component:
    """A subclass lists its `_PARAMETERS`, and gives `_squared_speed` and, unless it is a sphere, `_mass`.

    Both are static. They take radii above zero, (R,) or (S, R); each parameter, as a float or (S, 1); and whatever
    `_prepared` makes of `_constants`.
    """

    _PARAMETERS: ClassVar[dict[str, Coefficient]]
    _squared_speed: ClassVar[Callable[..., np.ndarray]]
    _dark = False

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = cls

    def __init__(self, **given: Any) -> None:
        self._given = {
            key: self._PARAMETERS[key].read(value, f"{type(self).__name__}'s {key}") for key, value in given.items()
        }

    def _constants(self, context: Context, name: str) -> dict[str, Any]:
        """Numbers and arrays that are needed beside the parameters. They are saved with a result."""
        return {}

    def _relation(self, context: Context) -> Relation | None:
        """A default prior that ties two of the parameters."""
        return None

    def _distance_power(self) -> float | None:
        """If its shape is fixed on the sky and not in kpc: the power of the distance that its V² goes as."""
        return None

    @staticmethod
    def _prepared(constants: dict[str, Any]) -> dict[str, Any]:
        return constants

    @classmethod
    def _mass(cls, radius: np.ndarray, *args: Any, **values: Any) -> np.ndarray:
        """The mass within a sphere."""
        return radius * cls._squared_speed(radius, **values) / G

    def _arguments(self) -> list[str]:
        return [
            f"{key}={value.value} arcsec" if isinstance(value, Arcsec) else f"{key}={describe(value)}"
            for key, value in self._given.items()
            if value is not None
        ]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


@dataclass
class BoundComponent:
    """`columns` says where each free parameter stands in the model's vector."""

    kind: type[Component]
    dark: bool
    fixed: dict[str, float]
    columns: dict[str, int]
    constants: dict[str, Any]
    angles: tuple[str, ...] = ()  # the fixed lengths that were given in arcsec
    distance_power: float | None = None
    _settled: dict[str, Any] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._settled = self.fixed | self.kind._prepared(self.constants)

    @classmethod
    def of(
        cls, component: Component, given: dict[str, Any], name: str, context: Context, first_column: int
    ) -> "BoundComponent":
        fixed: dict[str, float] = {}
        columns: dict[str, int] = {}
        for key, value in given.items():
            if isinstance(value, Arcsec):
                value = component._PARAMETERS[key].read(value.value * context.kpc_per_arcsec(), f"{name}_{key}")
            if isinstance(value, float):
                fixed[key] = value
            else:
                columns[key] = first_column + len(columns)
        angles, power = tuple(key for key in given if isinstance(given[key], Arcsec)), component._distance_power()
        return cls(type(component), component._dark, fixed, columns, component._constants(context, name), angles, power)

    def value(self, key: str, free: Any) -> Any:
        return self.fixed[key] if key in self.fixed else free[self.columns[key]]

    def squared_speed(self, radius: np.ndarray, free: Any, farther: Any = 1.0) -> np.ndarray:
        """`free[column]` is a float or (S, 1). `radius` is above zero, in kpc at the nominal distance; the galaxy
        lies `farther` times that."""
        return self._at(self.kind._squared_speed, radius, free, farther, 0)

    def mass(self, radius: np.ndarray, free: Any, farther: Any = 1.0) -> np.ndarray:
        return self._at(self.kind._mass, radius, free, farther, 1)

    def _at(
        self, law: Callable[..., np.ndarray], radius: np.ndarray, free: Any, farther: Any, lengths: int
    ) -> np.ndarray:
        values = self._settled | {key: free[n] for key, n in self.columns.items()}
        if self.distance_power is not None:
            return law(radius, **values) * farther ** (self.distance_power + lengths)
        return law(radius * farther, **values | {key: values[key] * farther for key in self.angles})
