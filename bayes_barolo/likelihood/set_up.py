"""Setting up a posterior, from top to bottom."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._threads import Mapper
from ..data import Cube
from ..data.frames import in_rest_frame, refuse_repeats
from ..errors import OptionError, warn_of_assumption
from ..models.annuli import Annuli
from ..models.galaxy.coordinates import Coordinates
from ..models.galaxy.departures import LEAST_OVAL, MOST_OVAL, OVAL, DiscScales, Warp
from ..models.galaxy.galaxy import Effect, Galaxy
from ..models.galaxy.light import RadialLight
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.space import ParameterSpace, Projector
from ..models.normalisation import AZIMUTHAL, MAP, Normalisation
from ..models.rings import GEOMETRY, Rings
from ..preprocess.moments import kinematic_axes
from .discrepancy import NOISE, SCALES, scale_parameters
from .galaxy_set_up import (
    check_priors,
    chosen_departures,
    chosen_norm,
    circular_guess,
    disc_scales,
    gravity_of,
    is_flat,
    ring_defaults,
    sampled_galaxy,
    with_density,
    with_mass_model,
)
from .joint import SHARED, frame_of, joint_names, options_for, same_gas, with_unseen_held
from .linearisation import Linearisation
from .observations import Observation, observe
from .options import OF_A_CUBE, ModelOptions, option_names, refuse_unknown
from .problem import ObservationModel, Problem
from .reference import Reference, fit_reference
from .term import ForwardModel, LikelihoodTerm
from .tracer import Tracer

MOST_SAMPLED = 200  # a gradient's differences, and the metric, cost as the square
MOST_SAMPLED_RINGS = 16  # by default: each is a dimension, so a larger galaxy gets wider rings
_DISC = ("vrot", "vdisp", *GEOMETRY)
_POINT_SPACING = {True: 0.7, False: 1.0}  # in beam sigmas, by whether the galaxy is small enough for knots to be fitted
_RESOLVED = 2.0  # beams from the centre, beyond which the velocity field shows a ring's own axis
_EDGE_ON = 78.0  # degrees: beyond it one sky cell mixes many radii, so knots on the sky mean little


@dataclass(frozen=True)
class SetUp:
    problem: Problem
    tracers: tuple[Tracer, ...]
    start: np.ndarray  # the given values, and first guesses for the rest
    misfit: bool
    omitted: int  # the parameters that allowing for misfit would add


@dataclass(frozen=True)
class _Prepared:
    """One cube made ready."""

    observation: Observation
    options: ModelOptions
    free: tuple[str, ...]
    norm: Normalisation
    mapped: bool  # `clumpiness` is in the vector even without misfit
    scales: DiscScales
    linearisation: Linearisation
    noise: float = 1.0  # its scale, once the reference has shown it


def options_by_cube(given: Mapping[str, Any], cubes: int, caller: str) -> list[ModelOptions]:
    """None means the default. In a joint fit, what belongs to a cube may be a list with one value for each."""
    refuse_unknown(given, option_names(ModelOptions), caller)
    if not cubes:
        raise OptionError("The list of cubes is empty.")
    listed = [name for name in OF_A_CUBE if cubes > 1 and isinstance(given.get(name), list | tuple)]
    if wrong := [name for name in listed if len(given[name]) != cubes]:
        raise OptionError(f"{wrong[0]} must be one value, or a list with one for each of the {cubes} cubes.")
    each = [{**given, **{name: given[name][k] for name in listed}} for k in range(cubes)]
    options = [ModelOptions(**{name: value for name, value in one.items() if value is not None}) for one in each]
    return options if cubes == 1 else [options_for(k, one) for k, one in enumerate(options)]


def set_up(cubes: list[Cube], options: list[ModelOptions], misfit: bool, threads: Mapper = map) -> SetUp:
    """From one or more observations of a galaxy to the function that a sampler draws from."""
    cubes, options = _in_one_frame(cubes, options, misfit)

    # Each cube by itself: its detection, first guess, voxels, noise and operator. All then take the widest rings.
    alone = _prepare_each(cubes, options, misfit, threads)
    widest = max((one.observation.rings for one in alone), key=lambda rings: rings.edges[-1])
    prepared = [replace(one, observation=replace(one.observation, rings=widest)) for one in alone]
    first_lights = [one.linearisation.light for one in prepared]
    _check(prepared, _galaxies(prepared, first_lights, misfit))

    # Each cube's best disc, which fixes the templates of its ln L and the middle of its light's prior.
    references = [_reference(one, k > 0) for k, one in enumerate(alone)]
    terms = [_term(one, reference, misfit) for one, reference in zip(prepared, references)]
    lights = [(light.near if misfit else light.held_at)(best.values) for light, best in zip(first_lights, references)]

    # The model that the user asked for, with all the cubes' parameters in one vector.
    prepared = [replace(one, noise=term.scales.get(NOISE, 1.0)) for one, term in zip(prepared, terms)]
    galaxies = _galaxies(prepared, lights, misfit)
    problem, start = _assemble(prepared[0], galaxies, terms)

    # Peaks are sought from the references, from the first guess of a small galaxy, and from the user's values.
    fitted = _start_from(problem, [one.values for one in references])
    guessed = problem.start_vectors[: int(all(one.linearisation.voxels.is_small for one in prepared))]
    problem = replace(problem, start_vectors=np.vstack([fitted, guessed, problem.start_vectors[1:]]))

    tracers = tuple(
        Tracer(one.observation, one.options, one.free, one.norm, one.linearisation.voxels, galaxy, model, found.draws)
        for one, galaxy, model, found in zip(prepared, galaxies, problem.models, references)
    )
    whole = [] if misfit else _galaxies(prepared, first_lights, True)
    return SetUp(problem, tracers, start, misfit, sum(p.added for g in whole for p in g.parameters))


def _in_one_frame(
    cubes: list[Cube], options: list[ModelOptions], misfit: bool
) -> tuple[list[Cube], list[ModelOptions]]:
    """The cubes at the mass model's redshift, and the options with all that the cubes say of them."""
    if wrong := [type(cube).__name__ for cube in cubes if not isinstance(cube, Cube)]:
        raise OptionError(f"A Cube is needed, not {wrong[0]}. Read one with Cube.read.")
    refuse_repeats(cubes)
    options = [with_mass_model(options[0], cubes[0].redshift), *options[1:]]
    options = [with_unseen_held(cubes, one) for one in options]
    options = [replace(one, lens=one.lens._placed(cubes[0])) if one.lens else one for one in options]
    cubes = [in_rest_frame(cube, options[0].mass.redshift) if options[0].mass else cube for cube in cubes]
    return cubes, [_with_errors_of(cube, one) if misfit else one for cube, one in zip(cubes, options)]


def _with_errors_of(cube: Cube, options: ModelOptions) -> ModelOptions:
    return replace(
        options, lsf_error=options.lsf_error or cube.lsf_error, beam_error=options.beam_error or cube.beam_error
    )


def _prepare_each(cubes: list[Cube], options: list[ModelOptions], misfit: bool, threads: Mapper) -> list[_Prepared]:
    """Slits come last: what the user does not say of the disc's angles, they take from a cube."""
    ready: dict[int, _Prepared] = {}
    for k in sorted(range(len(cubes)), key=lambda k: len(cubes[k]._unseen)):
        unknown = {"inc", "pa"}.intersection(cubes[k]._unseen).difference(options[k].given, options[k].priors)
        angles = {name: next(iter(ready.values())).observation.guess.values[name] for name in unknown if ready}
        ready[k] = _prepare(cubes[k], options[k], k > 0, angles, misfit, threads)
    return [ready[k] for k in range(len(cubes))]


def _prepare(
    cube: Cube, options: ModelOptions, follows: bool, angles: dict[str, Any], misfit: bool, threads: Mapper
) -> _Prepared:
    """A cube that `follows` the first has its own pixels and velocities, in which the user's values do not hold."""
    free = options.free_names(_DISC)
    own = replace(options, x0=None, y0=None, vsys=None) if follows else options  # type: ignore[call-arg]
    own = replace(own, **angles) if angles else own
    observation = observe(cube, own, free, MOST_SAMPLED_RINGS, under_knots=False, threads=threads)

    voxels = observation.voxels(options)
    if voxels.correlation.assumption:
        warn_of_assumption(voxels.correlation.assumption)
    chosen, small = chosen_norm(options, free), voxels.is_small
    without_misfit = chosen or (MAP if small and observation.guess.values["inc"] <= _EDGE_ON else AZIMUTHAL)
    norm = chosen or (MAP if small and misfit else without_misfit)
    free = tuple(name for name in with_density(free, options, norm) if name != "vrot" or options.mass is None)

    edges = observation.zone_edges(voxels, norm.solves_brightness)
    optics = observation.optics(voxels, edges[-1], is_flat(options, free))
    operator = voxels.operator(optics, variable_beam=options.beam_error is not None)
    observation = observation.with_fitted_light(voxels, operator, edges, options.layer, without_misfit.has_map)

    guess, instrument = observation.guess, operator.instrument
    thickness = max(instrument.resolution, np.max(options.given.get("z0", 0)))
    annuli = Annuli.sample(edges, guess.table, instrument, options.layer, _POINT_SPACING[small], thickness)
    forward = ForwardModel(optics.renderer(annuli), operator, observation.cutout.unit, guess.ratios)
    light = RadialLight(guess.density, guess.extent, edges[-1], instrument.fwhm)
    linearisation = Linearisation(forward, voxels, guess, light, threads)
    return _Prepared(observation, options, free, norm, without_misfit.has_map, disc_scales(observation), linearisation)


def _reference(one: _Prepared, follows: bool) -> Reference:
    """Of the user's options it keeps only the rings, the layer and the values to start from."""
    rings, given = one.observation.rings, {} if follows else one.options.given
    if len(rings) > MOST_SAMPLED_RINGS:
        rings = Rings.even(MOST_SAMPLED_RINGS, rings.edges[-1] / MOST_SAMPLED_RINGS)
    options = ModelOptions(departures="all", layer=one.options.layer, fixed=one.observation.cube._unseen)
    observation = replace(one.observation, rings=rings)
    disc = replace(one, observation=observation, options=options, free=options.free_names(_DISC), norm=MAP, mapped=True)
    (galaxy,) = _galaxies([disc], [one.linearisation.light], misfit=True)
    galaxy = replace(galaxy, parameters=[parameter for parameter in galaxy.parameters if parameter.name != NOISE])
    radius = one.linearisation.forward.renderer.annuli.radius
    problem, _ = _assemble(
        disc, [galaxy], [one.linearisation.term(galaxy.at(radius, True).rows(galaxy.start[None]), None, {})]
    )
    problem = replace(problem, start_vectors=_twisted(problem, galaxy, observation)[None])
    starts = {name: float(np.median(values)) for name, values in given.items() if name in _DISC}
    if "vrot" in starts and len(rings) == len(one.observation.rings):
        starts |= {f"vrot_{k}": speed for k, speed in enumerate(rings.profile("vrot", given["vrot"], rings.radius))}
    if starts:
        problem = replace(problem, start_vectors=np.vstack([problem.start_vectors, _start_from(problem, [starts])]))
    return fit_reference(one.linearisation, problem)


def _twisted(problem: Problem, galaxy: Galaxy, observation: Observation) -> np.ndarray:
    """The start, with the warp that the velocity field shows. A flat disc may never find it."""
    flat, guess, rings = problem.start_vectors[0], observation.guess, galaxy.rings
    turns = (kinematic_axes(observation.plane, guess, rings.edges) - guess.values["pa"] + 180) % 360 - 180
    clear = np.isfinite(turns) & (rings.radius > _RESOLVED * observation.plane.instrument.fwhm)
    if clear.sum() < 3:
        return flat
    (warp,) = (effect for effect in galaxy.effects if isinstance(effect, Warp))
    return _start_from(problem, [warp.start_near(rings.radius[clear], guess.values["pa"] + turns[clear])])


def _term(one: _Prepared, reference: Reference, misfit: bool) -> LikelihoodTerm:
    """One cube's ln L, linearised about its reference."""
    fields = (*SCALES, NOISE) if misfit else ("clumpiness",) * (one.norm.has_map or one.norm.after_beam)
    light = "given" if not one.norm.solves_brightness else "sampled" if misfit else "integrated"
    # The reference's brightness field lies over its own light, and means nothing over the user's.
    knots = reference.knots * ("clumpiness" in fields and light != "given")
    ceilings, scales = reference.ceilings | {OVAL: MOST_OVAL}, reference.scales | {OVAL: LEAST_OVAL}
    term = one.linearisation.term(reference.rows, knots, {name: ceilings[name] for name in fields}, light)
    term = replace(term, scales={name: scales[name] for name in fields})
    return one.linearisation.with_noise_scale(term) if misfit else term


def _galaxies(prepared: list[_Prepared], lights: list[RadialLight], misfit: bool) -> list[Galaxy]:
    """The first cube sets the priors of all that the cubes share."""
    leader, galaxies, gravity = prepared[0], [], None
    defaults = ring_defaults(leader.observation, leader.options, leader.free)
    leading = chosen_departures(leader.options, leader.free, leader.scales)
    for one, light in zip(prepared, lights):
        alike = same_gas(leader.observation.cube, one.observation.cube)
        common = {departure.name: departure for departure in leading if departure.shared or alike}
        departures = chosen_departures(one.options, one.free, replace(one.scales, reference=leader.scales.reference))
        effects: list[Effect] = [common.get(departure.name, departure) for departure in departures]
        if one.norm.solves_brightness:
            effects.append(light)
        if one is not leader:
            effects.append(frame_of(one.observation, leader.observation))
        if leader.options.mass is not None or len(prepared) > 1:
            effects.append(gravity := gravity_of(one.observation, leader.options, gravity))
            if one is leader and "vrot" not in one.options.given:
                circular = circular_guess(one.observation, gravity, one.observation.rings.radius)
                defaults["vrot"] = replace(defaults["vrot"], values=circular)
        effects.sort(key=lambda effect: effect.motion_only)  # flows are a share of the rotation, once that is known
        shared = {name: defaults[name] for name in (*SHARED, *("vdisp", "z0") * alike)}
        galaxy = sampled_galaxy(
            one.observation, one.options, one.free, one.norm, tuple(effects), shared, _scales(one, misfit)
        )
        names = [name for quantity in shared for name in galaxy.names[galaxy.profiles[quantity].part]]
        names += [p.name for effect in effects if effect.shared or effect in common.values() for p in effect.parameters]
        galaxies.append(replace(galaxy, shared=names))
    return galaxies


def _scales(one: _Prepared, misfit: bool) -> list[Parameter]:
    scales = scale_parameters(one.scales, one.noise).values()
    marked = [replace(scale, added=scale.name != "clumpiness" or not one.mapped) for scale in scales]
    return [scale for scale in marked if misfit or not scale.added]


def _check(prepared: list[_Prepared], galaxies: list[Galaxy]) -> None:
    """Before the slow work."""
    check_priors(prepared[0].options, prepared[0].free, [one for galaxy in galaxies for one in galaxy.parameters])
    count = sum(not one.added for one in _joined(galaxies)[0].values())
    if count > MOST_SAMPLED:
        raise OptionError(f"{count} free parameters are more than {MOST_SAMPLED}. Use fewer rings (--rings).")


def _joined(galaxies: list[Galaxy]) -> tuple[dict[str, Parameter], list[dict[str, str]]]:
    """The vector's parameters in order, and for each galaxy the names that its own have there."""
    names = [
        joint_names(one, k) if len(galaxies) > 1 else dict(zip(one.names, one.names)) for k, one in enumerate(galaxies)
    ]
    parameters: dict[str, Parameter] = {}
    for galaxy, joint in zip(galaxies, names):
        for parameter in galaxy.parameters:
            parameters.setdefault(joint[parameter.name], replace(parameter, name=joint[parameter.name]))
    return dict(sorted(parameters.items(), key=lambda item: item[1].added)), names


def _assemble(leader: _Prepared, galaxies: list[Galaxy], terms: list[LikelihoodTerm]) -> tuple[Problem, np.ndarray]:
    """The galaxies' parameters in one vector, and the start that has the user's values."""
    (parameters, names), groups, models = _joined(galaxies), {}, []
    for galaxy, joint, term in zip(galaxies, names, terms):
        for group in galaxy.groups:
            own, given = (tuple(joint[name] for name in part) for part in (group.names, group.given))
            groups[own] = replace(group, names=own, given=given)
        places = {name: list(parameters).index(joint[name]) for name in galaxy.names}
        known = ("lsf_sigma", "beam_fwhm", NOISE, *SCALES, *(f"ratio_{group}" for group in term.forward.ratios))
        gas = galaxy.at(term.forward.renderer.annuli.radius, motions=True)
        conditions = {name: place for name, place in places.items() if name in known}
        models.append(ObservationModel(term, gas, np.array(list(places.values()), int), conditions))
    sines, apparent = (Projector(galaxies[0], models[0].places, all_of_it) for all_of_it in (False, True))
    space = ParameterSpace(list(parameters.values()), list(groups.values()), sines)
    start = np.array([parameter.start for parameter in space.parameters])
    guessed = start.copy()
    guessed[models[0].places] = _guessed_start(galaxies[0], leader)
    starts = np.array([guessed] if np.array_equal(guessed, start) else [guessed, start])
    return Problem(space, Coordinates(space, guessed, apparent), models, starts), start


def _guessed_start(galaxy: Galaxy, one: _Prepared) -> np.ndarray:
    """The start with the first guess in place of the user's values, where the prior allows it."""
    guessed = galaxy.start
    for i, parameter in enumerate(galaxy.parameters):
        if parameter.quantity in one.options.given and parameter.quantity != "density" and not parameter.own_prior:
            value = one.observation.guess.at(parameter.quantity, galaxy.rings.radius)[parameter.ring or 0]
            guessed[i] = _inside(parameter, value, guessed[i])
    return guessed


def _start_from(problem: Problem, values: list[dict[str, float]]) -> np.ndarray:
    """The problem's first start, with each cube's `values` wherever it has parameters of those names."""
    named = {f"tracer{k}_" * (k > 0) + name: value for k, own in enumerate(values) for name, value in own.items()}
    first = problem.start_vectors[0]
    start = [_inside(one, named.get(one.name, usual), usual) for one, usual in zip(problem.space.parameters, first)]
    return np.array(start) if np.isfinite(problem.space.log_prior(np.array([start])))[0] else first


def _inside(parameter: Parameter, value: float, otherwise: float) -> float:
    low, high = parameter.prior.support()
    value = (value - low) % 360 + low if parameter.periodic else value
    return value if low < value < high or (parameter.projected and value > low) else otherwise
