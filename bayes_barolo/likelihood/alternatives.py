"""What else the source might be: two galaxies, or one that does not rotate. Each is fitted on the same likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._clusters import in_second_cluster
from .._optimise import maximise
from .._threads import Mapper
from ..models.annuli import Annuli
from ..models.field import Field
from ..models.galaxy.coordinates import Coordinates
from ..models.galaxy.galaxy import Rows
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.priors import Isotropic, LogUniform, Normal, Uniform, UniformVariance
from ..models.galaxy.space import ParameterSpace
from ..models.render import Renderer
from ..preprocess.moments import Guess
from .problem import ObservationModel, Problem
from .tracer import Tracer

_OWN = ("x0", "y0", "vsys", "vdisp", "inc", "pa", "speed")
# Of the priors of a source's ln brightness, its slope and its curvature. Like the disc's, they lie about a first fit.
_LIGHT_WIDTHS = np.array([0.25, 0.4, 0.25])
# The fields' templates have the disc's own motions, so under larger ones a source could borrow the disc itself.
_SMOOTH = {"clumpiness": LogUniform(0.02, 0.3), "misfit_arms": LogUniform(0.007, 0.1)}
_CLUMP = 0.15  # of the light: a disc beside a source fainter than this is a disc with a clump
_ZONES = 4  # of each of two sources, which are only a beam or two across


@dataclass(frozen=True)
class _Sources:
    """Simple discs. A vector holds, for each in turn, its values of `names` and then the terms of its light."""

    owner: np.ndarray  # the disc that each annulus belongs to
    names: tuple[str, ...]
    rise: np.ndarray  # of the rotation curve
    density: np.ndarray
    light_terms: np.ndarray  # (term, annulus)

    def rows(self, vectors: np.ndarray) -> Rows:
        values = vectors.reshape(len(vectors), self.owner.max() + 1, -1)[:, self.owner]
        rows = {name: values[..., k] for k, name in enumerate(self.names)}
        light = np.einsum("nak,ka->na", values[..., len(self.names) :], self.light_terms)
        return rows | {"vrot": rows.get("speed", np.zeros((1, 1))) * self.rise, "density": self.density * np.exp(light)}


def alternative_evidences(tracer: Tracer, best: np.ndarray, floor: float, threads: Mapper) -> dict[str, float]:
    """Laplace's ln Z of each. A fit is given up once it cannot reach `floor`."""
    own = dict(zip(tracer.galaxy.names, tracer.own(best)))
    conditions = [
        replace(one, start=own[one.name]) for one in tracer.galaxy.parameters if one.name in tracer.model.conditions
    ]
    conditions = [
        replace(one, prior=_SMOOTH[one.name], start=_SMOOTH[one.name].ppf(0.7)) if one.name in _SMOOTH else one
        for one in conditions
    ]

    def evidence(build: Callable[[Tracer, np.ndarray], tuple[list[Parameter], ObservationModel]]) -> float:
        parameters, model = build(tracer, best)
        places = {one.name: i for i, one in enumerate(conditions, start=len(parameters))}
        model = replace(untempered(model), places=np.arange(len(parameters)), conditions=places)
        space = ParameterSpace([*parameters, *conditions])
        start = np.array([parameter.start for parameter in space.parameters])
        problem = Problem(space, Coordinates(space, start), [model], start[None])
        peak = maximise(problem, problem.starts[0], 0.5, floor=floor)
        is_clump = _least_share(model, problem.vectors(peak.point[None])) < _CLUMP
        return min(peak.log_evidence, floor) if is_clump else peak.log_evidence

    return dict(zip(("two sources", "not rotating"), threads(evidence, (_pair, _still))))


def untempered(model: ObservationModel) -> ObservationModel:
    """The second order of the fields is measured about the disc, and would hide what the disc misses."""
    return replace(model, term=replace(model.term, second_order=0.0).rendered_with(1.0))


def _least_share(model: ObservationModel, vector: np.ndarray) -> float:
    """Of the light that is seen, in any one source."""
    assert isinstance(model.gas, _Sources)
    rows, own = model.rows(vector), np.unique(model.gas.owner)[:, None] == model.gas.owner
    cubes = model.term.rendered.discs(rows | {"density": rows["density"] * own}, len(own))
    fluxes = np.array([model.term.rendered.forward.operator.seen(cube).sum() for cube in cubes])
    return float(fluxes.min() / (fluxes.sum() + 1e-30))


def _source(tracer: Tracer, values: dict[str, float], tag: str) -> list[Parameter]:
    """Under priors as broad as the disc's own."""
    cube, guess = tracer.observation.cube, tracer.observation.guess
    priors = {
        "x0": Uniform(*tracer.observation.centre_range("x0", values["x0"], values["x0"])),
        "y0": Uniform(*tracer.observation.centre_range("y0", values["y0"], values["y0"])),
        "vsys": Uniform(cube.edges.min(), cube.edges.max()),
        "vdisp": UniformVariance(0.0, max(200, 2 * values["vdisp"])),
        "inc": Isotropic(0.0, 90.0),
        "pa": Uniform(values["pa"] - 180, values["pa"] + 180),
        "speed": Normal(0.0, max(100, guess.speed)),
    }
    if tag:  # the second source is known to lie near the first, so the pair pays for the field only once
        reach = 2 * guess.reach / cube.pixel_size
        priors |= {name: Uniform(values[name] - reach, values[name] + reach) for name in ("x0", "y0")}
    light = [Parameter(f"light_{k}{tag}", "", 0.0, 0.0, Normal(0.0, width)) for k, width in enumerate(_LIGHT_WIDTHS)]
    return [Parameter(name + tag, "", values[name], 0.0, priors[name]) for name in _OWN if name in values] + light


def _light_terms(radius: np.ndarray, size: float) -> np.ndarray:
    along = 2 * np.tanh(radius / size / 2) - 1
    return np.array([np.ones(len(radius)), along, along**2])


def _still(tracer: Tracer, best: np.ndarray) -> tuple[list[Parameter], ObservationModel]:
    guess, radius = tracer.observation.guess, tracer.annuli.radius
    values = guess.values | {"vdisp": float(np.hypot(guess.values["vdisp"], guess.speed / 2))}
    light = tracer.rows(best)["density"][0], _light_terms(radius, guess.enclosing(0.5))
    gas = _Sources(np.zeros(len(radius), int), _OWN[:-1], radius, *light)
    return _source(tracer, values, ""), replace(tracer.model, gas=gas)


def _pair(tracer: Tracer, best: np.ndarray) -> tuple[list[Parameter], ObservationModel]:
    operator, guess, disc = tracer.operator, tracer.observation.guess, tracer.rendered
    parameters, parts = [], []
    for number, (values, flux, size) in enumerate(_two_lumps(tracer.observation.plane, guess.values["vdisp"])):
        parameters += _source(tracer, values, "_b" * number)
        rough = Guess(values | {"z0": 0.0}, guess.speed / 2, size / 2, guess.reach, np.arange(2.0), np.zeros(2))
        edges = np.linspace(0, 1, _ZONES + 1) ** 1.3 * min(5 * size, guess.reach + size)
        annuli = Annuli.sample(edges, rough.table, operator.instrument, "gaussian")
        light = flux * np.exp(-annuli.radius / size) / (2 * np.pi * size**2) * disc.forward.unit
        rise, owner = 2 / np.pi * np.arctan(2 * annuli.radius / size), np.full(len(light), number)
        parts.append((annuli.radius, annuli.area, annuli.points, owner, rise, light, _light_terms(annuli.radius, size)))
    radius, area, points, owner, *gas = (np.concatenate(columns, axis=-1) for columns in zip(*parts))
    both = replace(annuli, radius=radius, area=area, points=points, zone=owner)
    forward = replace(disc.forward, renderer=Renderer(operator.instrument, operator.grid, both, operator.kept))
    # The disc's clumps are no part of this model, so here the brightness field starts from nothing.
    pair = replace(disc, forward=forward, brightness=np.ones_like(disc.brightness))
    term = replace(tracer.model.term, model=pair, clump_amplitudes=0 * tracer.model.term.clump_amplitudes)
    return parameters, replace(tracer.model, term=term, gas=_Sources(owner, _OWN, *gas))


def _two_lumps(field: Field, vdisp: float) -> list[tuple[dict[str, float], float, float]]:
    """The detected voxels in two clusters: each one's starting values, its flux and its scale length."""
    instrument, (channel, row, column) = field.instrument, np.nonzero(field.mask)
    grid, weight = instrument.grid, np.maximum(field.data[field.mask], 1e-3).astype(float)
    places = np.c_[grid.x + column * grid.step, grid.y + row * grid.step, instrument.velocity[channel]]
    scale = np.r_[[instrument.resolution / grid.spacing * grid.step] * 2, np.sqrt(vdisp**2 + instrument.line_variance)]
    second, lumps = in_second_cluster(places / scale, weight), []
    for part in (~second, second) if 0 < second.sum() < len(second) else (weight > 0,) * 2:
        share = weight[part] / weight[part].sum()
        middle = share @ places[part]
        east, north = grid.file_sky @ (places[part] - middle)[:, :2].T
        moving = share * (places[part, 2] - middle[2])
        size = np.sqrt(max(share @ (east**2 + north**2) - instrument.resolution**2, 0.3 * instrument.resolution**2) / 5)
        values = dict(zip(("x0", "y0", "vsys"), middle)) | {"vdisp": max(vdisp, 0.3 * scale[2]), "inc": 50.0}
        values |= {"pa": np.degrees(np.arctan2(moving @ east, moving @ north)), "speed": 0.7 * scale[2]}
        lumps.append((values, weight[part].sum() * instrument.channel_width * grid.spacing**2, size))
    return lumps
