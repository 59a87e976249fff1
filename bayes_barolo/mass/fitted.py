"""A mass model in a fit: as the likelihood uses it, and with the samples of its parameters."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import OptionError, ResultError
from ..models.galaxy.joint_priors import Relation
from ..models.galaxy.priors import median, within
from .component import KINDS, BoundComponent, Component
from .context import Context


class FittedMass:
    """Radii are in arcsec, as (R,) or (S, 1). Results are plain (S, R) arrays, in km/s or Msun."""

    def __init__(
        self,
        terms: dict[str, BoundComponent],
        samples: np.ndarray,
        pressure: str,
        kpc_per_arcsec: float,
        half_light: float,
        distance: float | None = None,
    ) -> None:
        """With `distance`, the nominal one in Mpc, the last column of `samples` is each sample's own."""
        self._terms, self._samples, self._half_light = terms, np.array(samples, dtype=float), float(half_light)
        self.pressure, self.kpc_per_arcsec = pressure, kpc_per_arcsec
        self.components, self._distance = tuple(terms), distance
        self.farther = self._samples[:, -1:] / distance if distance else np.ones((len(self._samples), 1))
        self.dark = tuple(name for name, term in terms.items() if term.dark)

    @property
    def main_disc(self) -> str | None:
        """The component named disc, or else the heaviest that has an r_eff and is not named as a bulge."""
        named = [name for name in self._terms if name.lower() in ("disc", "disk")]
        sized = [
            name
            for name in named or self._terms
            if "r_eff" in self._terms[name].kind._PARAMETERS and "bulge" not in name.lower()
        ]
        return max(sized, key=lambda name: np.median(self._values(name, "log_mass")), default=None)

    @property
    def effective_radius(self) -> np.ndarray:
        """(S,), in arcsec: the main disc's r_eff, or else the fitted gas's half-light radius."""
        if (disc := self.main_disc) is None:
            return np.full(len(self._samples), self._half_light)
        nearer = 1 if "r_eff" in self._terms[disc].angles else self.farther[:, 0]
        return self._values(disc, "r_eff") / self.kpc_per_arcsec / nearer

    def squared_speed(self, radius: Any, component: str | None = None) -> np.ndarray:
        return self._sum(BoundComponent.squared_speed, radius, chosen(self.components, component))

    def circular_velocity(self, radius: Any, component: str | None = None) -> np.ndarray:
        """Negative where the pull is outwards."""
        squared = self.squared_speed(radius, component)
        return np.sign(squared) * np.sqrt(np.abs(squared))

    def enclosed_mass(self, radius: Any, component: str | None = None) -> np.ndarray:
        """The true mass within a sphere. A Tabulated component's shape is unknown, so it counts as R V|V|/G."""
        return self._sum(BoundComponent.mass, radius, chosen(self.components, component))

    def dark_matter_fraction(self, radius: Any) -> np.ndarray:
        """The halos' share of Vc². It is NaN where nothing pulls inwards, as at the centre."""
        total = self.squared_speed(radius)
        return self._sum(BoundComponent.squared_speed, radius, self.dark) / np.where(total > 0, total, np.nan)

    def of_samples(self, chosen: np.ndarray) -> "FittedMass":
        return FittedMass(
            self._terms, self._samples[chosen], self.pressure, self.kpc_per_arcsec, self._half_light, self._distance
        )

    def held(self) -> dict[str, tuple[str, dict[str, str]]]:
        """Each component's kind, and the values that it holds fixed, with their units."""
        found = {}
        for name, term in self._terms.items():
            units = {key: " kpc" if p.unit == "kpc" else "" for key, p in term.kind._PARAMETERS.items()}
            found[name] = term.kind.__name__, {key: f"{value:.4g}{units[key]}" for key, value in term.fixed.items()}
        return found

    def describe(self) -> list[str]:
        lines = []
        for name, (kind, held) in self.held().items():
            parts = [
                f"{key} {value}" for key, value in (held | dict.fromkeys(self._terms[name].columns, "free")).items()
            ]
            lines.append(f"{name}: {kind} ({', '.join(parts)})")
        radius = f"{self.main_disc}_r_eff" if self.main_disc else "the gas's half-light radius"
        return [*lines, f"pressure: {self.pressure}; {self.kpc_per_arcsec:.4g} kpc per arcsec; Re is {radius}"]

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What JSON can hold, and the arrays."""
        arrays, components = {"samples": self._samples}, []
        for n, (name, term) in enumerate(self._terms.items()):
            tables = {key: value for key, value in term.constants.items() if isinstance(value, np.ndarray)}
            arrays |= {f"component{n}_{key}": value for key, value in tables.items()}
            components.append(
                {
                    "name": name,
                    "type": term.kind.__name__,
                    "dark": term.dark,
                    "fixed": term.fixed,
                    "columns": term.columns,
                    "constants": {key: value for key, value in term.constants.items() if key not in tables},
                    "arrays": list(tables),
                    "angles": list(term.angles),
                    "distance_power": term.distance_power,
                }
            )
        half_light = self._half_light if np.isfinite(self._half_light) else None
        scales = {"kpc_per_arcsec": self.kpc_per_arcsec, "half_light": half_light, "distance": self._distance}
        return {"pressure": self.pressure, **scales, "components": components}, arrays

    @classmethod
    def from_record(cls, record: dict[str, Any], arrays: Any) -> "FittedMass":
        try:
            terms = {}
            for n, part in enumerate(record["components"]):
                tables = {key: np.array(arrays[f"component{n}_{key}"], dtype=float) for key in part["arrays"]}
                kind, constants = KINDS[part["type"]], part["constants"] | tables
                on_sky = tuple(part.get("angles", ())), part.get("distance_power")  # older results lack these
                terms[part["name"]] = BoundComponent(
                    kind, part["dark"], part["fixed"], part["columns"], constants, *on_sky
                )
            half_light = np.nan if record["half_light"] is None else record["half_light"]
            scales = record["kpc_per_arcsec"], half_light, record.get("distance")
            return cls(terms, arrays["samples"], record["pressure"], *scales)
        except (KeyError, TypeError, ValueError) as error:
            raise ResultError(
                f"The saved mass model is damaged, or from a later release ({type(error).__name__}: {error})."
            ) from error

    def _values(self, name: str, key: str) -> np.ndarray:
        return self._terms[name].value(key, self._samples.T) * np.ones(len(self._samples))

    def _sum(self, of: Callable[..., np.ndarray], radius: Any, names: Iterable[str]) -> np.ndarray:
        kpc = np.array(radius, dtype=float, ndmin=1) * self.kpc_per_arcsec
        total = np.zeros(np.broadcast_shapes(kpc.shape, (len(self._samples), 1)))
        for name in names:
            total += of(self._terms[name], np.where(kpc == 0, 1.0, kpc), self._samples.T[..., None], self.farther)
        return total * (kpc != 0)


def chosen(names: Iterable[str], component: str | None) -> tuple[str, ...]:
    names = tuple(names)
    if component is None:
        return names
    if component not in names:
        raise OptionError(f"The mass model has no component {component!r}, only {', '.join(names)}.")
    return (component,)


class BoundMass:
    """`free` lists (name, unit, prior) in the order of the values; `user_priors` names those that the user set."""

    def __init__(self, components: dict[str, Component], pressure: str, context: Context, outermost: float) -> None:
        self.pressure, self.kpc_per_arcsec = pressure, context.kpc_per_arcsec()
        self.free: list[tuple[str, str, Any]] = []
        self.user_priors: list[str] = []
        self.relations: list[Relation] = []
        self._terms: dict[str, BoundComponent] = {}
        for name, component in components.items():
            self._terms[name] = BoundComponent.of(component, component._given, name, context, len(self.free))
            for key in self._terms[name].columns:
                parameter, given, full_name = component._PARAMETERS[key], component._given[key], f"{name}_{key}"
                prior = parameter.prior(given, full_name, outermost * self.kpc_per_arcsec)
                self.free.append((full_name, parameter.unit, prior))
                if given is not None:
                    self.user_priors.append(full_name)
            if relation := component._relation(context):
                self._relate(name, relation)
        self._distance = context.distance if context.distance_prior else None
        if context.distance_prior:
            self.free.append(("distance", "Mpc", context.distance_prior))
            self.user_priors.append("distance")

    def _relate(self, name: str, relation: Relation) -> None:
        term, (key,), (other,) = self._terms[name], relation.names, relation.given
        if other in term.fixed:
            prior = relation.at(term.fixed[other])
        else:  # only a likeness, to start from
            prior = relation.at(median(self.free[term.columns[other]][2]), wider=2)
            self.relations.append(replace(relation, names=(f"{name}_{key}",), given=(f"{name}_{other}",)))
        (full_name, unit, _), possible = self.free[term.columns[key]], term.kind._PARAMETERS[key]
        self.free[term.columns[key]] = full_name, unit, within(prior, possible.low, possible.high, full_name)
        self.user_priors.append(full_name)  # like those, it is meant to be leant on

    def squared_speed(self, radius: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Vc² in (km/s)², (S, R), from radii in arcsec (R,) and values (S, free). It is zero at the centre."""
        centre = radius == 0
        kpc = (radius + centre) * self.kpc_per_arcsec
        # Arithmetic on floats is far quicker than on arrays of one.
        free = values[0].tolist() if len(values) == 1 else values.T[..., None]
        total = np.zeros((len(values), len(radius)))
        for term in self._terms.values():
            total += term.squared_speed(kpc, free, free[-1] / self._distance if self._distance else 1.0)
        total *= ~centre
        return total

    def fitted(self, samples: np.ndarray, half_light: float) -> FittedMass:
        return FittedMass(self._terms, samples, self.pressure, self.kpc_per_arcsec, half_light, self._distance)
