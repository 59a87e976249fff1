"""The model that the user asked for: each cube's galaxy, and all their parameters in one vector."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..models.galaxy.coordinates import Coordinates
from ..models.galaxy.galaxy import Effect, Galaxy
from ..models.galaxy.light import RadialLight
from ..models.galaxy.parameters import Parameter
from ..models.galaxy.space import ParameterSpace, Projector
from .discrepancy import NOISE, SCALES, scale_parameters
from .forward import LSF_SIGMA
from .galaxy_set_up import (
    chosen_departures,
    circular_guess,
    gravity_of,
    line_spread_parameters,
    ring_defaults,
    sampled_galaxy,
)
from .joint import SHARED, frame_of, joint_names, same_gas
from .preparation import Prepared
from .problem import ObservationModel, Problem
from .psf import BETA, FWHM, psf_parameters
from .term import LikelihoodTerm


def galaxies_of(prepared: list[Prepared], lights: list[RadialLight], misfit: bool) -> list[Galaxy]:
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
        others = _of_the_observation(one, misfit)
        galaxy = sampled_galaxy(one.observation, one.options, one.free, one.norm, tuple(effects), shared, others)
        names = [name for quantity in shared for name in galaxy.names[galaxy.profiles[quantity].part]]
        names += [p.name for effect in effects if effect.shared or effect in common.values() for p in effect.parameters]
        galaxies.append(replace(galaxy, shared=names))
    return galaxies


def _of_the_observation(one: Prepared, misfit: bool) -> list[Parameter]:
    """The parameters of the instrument and of the discrepancy."""
    cube, scales = one.observation.cube, scale_parameters(one.scales, one.noise_scale)
    return [
        *line_spread_parameters(cube, one.options, misfit),
        *psf_parameters(cube, one.options, misfit),
        *(scales[name] for name in sampled_scales(one, misfit)),
    ]


def sampled_scales(one: Prepared, misfit: bool) -> tuple[str, ...]:
    return (*SCALES, NOISE) if misfit else ("clumpiness",) * one.has_clumps


def joined(galaxies: list[Galaxy]) -> tuple[dict[str, Parameter], list[dict[str, str]]]:
    """The vector's parameters in order, and for each galaxy the names that its own have there."""
    names = [
        joint_names(one, k) if len(galaxies) > 1 else dict(zip(one.names, one.names)) for k, one in enumerate(galaxies)
    ]
    parameters: dict[str, Parameter] = {}
    for galaxy, joint in zip(galaxies, names):
        for parameter in galaxy.parameters:
            parameters.setdefault(joint[parameter.name], replace(parameter, name=joint[parameter.name]))
    return dict(sorted(parameters.items(), key=lambda item: item[1].nuisance)), names


def assemble(leader: Prepared, galaxies: list[Galaxy], terms: list[LikelihoodTerm]) -> Problem:
    """Its starts are the first guess and then, if they differ from it, the user's values."""
    (parameters, names), groups, models = joined(galaxies), {}, []
    for galaxy, joint, term in zip(galaxies, names, terms):
        for group in galaxy.groups:
            own, given = (tuple(joint[name] for name in part) for part in (group.names, group.given))
            groups[own] = replace(group, names=own, given=given)
        places, forward = {name: list(parameters).index(joint[name]) for name in galaxy.names}, term.rendered.forward
        known = (FWHM, BETA, NOISE, *SCALES, *list(forward.layout.defaults)[LSF_SIGMA:])
        gas = galaxy.at(forward.renderer.annuli.radius, motions=True)
        conditions = {name: place for name, place in places.items() if name in known}
        models.append(ObservationModel(term, gas, np.array(list(places.values()), int), conditions))
    sines, apparent = (Projector(galaxies[0], models[0].places, all_of_it) for all_of_it in (False, True))
    space = ParameterSpace(list(parameters.values()), list(groups.values()), sines)
    guessed = space.start
    guessed[models[0].places] = _guessed_start(galaxies[0], leader)
    starts = np.array([guessed] if np.array_equal(guessed, space.start) else [guessed, space.start])
    return Problem(space, Coordinates(space, guessed, apparent), models, starts)


def _guessed_start(galaxy: Galaxy, one: Prepared) -> np.ndarray:
    """The start with the first guess in place of the user's values, where the prior allows it."""
    guessed = galaxy.start
    for i, parameter in enumerate(galaxy.parameters):
        if parameter.quantity in one.options.given and parameter.quantity != "density" and not parameter.own_prior:
            value = one.observation.guess.at(parameter.quantity, galaxy.rings.radius)[parameter.ring or 0]
            guessed[i] = _inside(parameter, value, guessed[i])
    return guessed


def start_from(problem: Problem, values: Mapping[str, float]) -> np.ndarray:
    """The problem's first start, with `values` wherever it has parameters of those names and the prior allows them."""
    first = problem.start_vectors[0]
    start = [_inside(one, values.get(one.name, usual), usual) for one, usual in zip(problem.space.parameters, first)]
    return np.array(start) if np.isfinite(problem.space.log_prior(np.array([start])))[0] else first


def _inside(parameter: Parameter, value: float, otherwise: float) -> float:
    low, high = parameter.prior.support()
    value = (value - low) % 360 + low if parameter.periodic else value
    return value if low < value < high or (parameter.projected and value > low) else otherwise
