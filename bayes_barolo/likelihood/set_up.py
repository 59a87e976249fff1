"""Setting up a posterior, from top to bottom."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._threads import Mapper
from ..data import Cube
from ..data.frames import in_rest_frame, refuse_repeats
from ..errors import OptionError
from ..models.galaxy.galaxy import Galaxy
from .assembly import assemble, galaxies_of, joined, sampled_scales, start_from
from .discrepancy import NOISE
from .galaxy_set_up import check_priors, with_mass_model
from .joint import options_for, with_unmeasurable_held
from .linear_model import linearise
from .options import OF_A_CUBE, ModelOptions, option_names, refuse_unknown
from .preparation import Prepared, prepare_each
from .problem import Problem
from .psf import psf_parameters, with_prior_width
from .reference import Reference, fit_reference
from .term import LEAST_RENDERED, LikelihoodTerm
from .tracer import Tracer

MOST_SAMPLED = 220  # a gradient's differences, and the sampler's metric, cost as the square
_EXAMPLES = 6  # models about the start, whose changes a linear model's basis must hold


@dataclass(frozen=True)
class SetUp:
    problem: Problem
    tracers: tuple[Tracer, ...]
    misfit: bool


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
    # 1. Each cube by itself. All then take the widest rings.
    alone = prepare_each(*_in_one_frame(cubes, options), threads)
    rings = max((one.observation.rings for one in alone), key=lambda rings: rings.edges[-1])
    prepared = [replace(one, observation=replace(one.observation, rings=rings)) for one in alone]
    lights = [one.expansion.light for one in prepared]
    _check(prepared, galaxies_of(prepared, lights, misfit))

    # 2. Each cube's best disc, which fixes the templates of its ln L and the middle of its light's prior.
    references = [fit_reference(one, follows=k > 0) for k, one in enumerate(alone)]
    terms = [_term(one, reference, misfit) for one, reference in zip(prepared, references)]
    lights = [(light.near if misfit else light.held_at)(best.values) for light, best in zip(lights, references)]
    prepared = [replace(one, noise_scale=term.scales.get(NOISE, 1.0)) for one, term in zip(prepared, terms)]

    # 3. The model that the user asked for. Its peaks are sought from the references first.
    galaxies = galaxies_of(prepared, lights, misfit)
    problem = assemble(prepared[0], galaxies, terms)
    fitted = {
        f"tracer{k}_" * (k > 0) + name: value
        for k, reference in enumerate(references)
        for name, value in reference.values_at(rings).items()
    }
    problem = replace(problem, start_vectors=np.vstack([start_from(problem, fitted), problem.start_vectors]))
    tracers = tuple(
        Tracer(one.observation, one.options, one.free, one.norm, one.expansion.voxels, galaxy, model, reference.draws)
        for one, galaxy, model, reference in zip(prepared, galaxies, problem.models, references)
    )
    return SetUp(_linear_where_bright(problem, threads), tracers, misfit)


def _in_one_frame(cubes: list[Cube], options: list[ModelOptions]) -> tuple[list[Cube], list[ModelOptions]]:
    """The cubes at the mass model's redshift, and the options with all that the cubes say of them."""
    if wrong := [type(cube).__name__ for cube in cubes if not isinstance(cube, Cube)]:
        raise OptionError(f"A Cube is needed, not {wrong[0]}. Read one with Cube.read.")
    refuse_repeats(cubes)
    options = [with_mass_model(options[0], cubes[0].redshift), *options[1:]]
    options = [with_unmeasurable_held(cubes, one).in_unit_of(cube) for one, cube in zip(options, cubes)]
    options = [replace(one, lens=one.lens._placed(cubes[0])) if one.lens else one for one in options]
    cubes = [in_rest_frame(cube, options[0].mass.redshift) if options[0].mass else cube for cube in cubes]
    return list(map(with_prior_width, cubes, options)), options


def _check(prepared: list[Prepared], galaxies: list[Galaxy]) -> None:
    """Before the slow work."""
    check_priors(prepared[0].options, prepared[0].free, [one for galaxy in galaxies for one in galaxy.parameters])
    if (count := len(joined(galaxies)[0])) > MOST_SAMPLED:
        raise OptionError(f"{count} free parameters are more than {MOST_SAMPLED}. Use fewer rings (--rings).")


def _term(one: Prepared, reference: Reference, misfit: bool) -> LikelihoodTerm:
    """One cube's ln L, expanded about its reference."""
    names, expansion = sampled_scales(one, misfit), one.expansion
    light = "given" if not one.norm.solves_brightness else "sampled" if misfit else "integrated"
    # The reference's clumps lie over its own light, and mean nothing over the user's.
    clumps = reference.clumps * ("clumpiness" in names and light != "given")
    term = expansion.term(reference.rows, clumps, {name: reference.upper_scales[name] for name in names}, light)
    term = replace(term, scales={name: reference.scales[name] for name in names})
    term = expansion.tempered(term) if misfit else term
    if one.observation.cube._unmeasurable:  # however bright it is, it leaves part of the disc unknown
        term = replace(term, signal=0.0)
    of_psf = {parameter.name for parameter in psf_parameters(one.observation.cube, one.options, misfit)}
    term = expansion.with_psf(term, reference.rows, of_psf)
    return term.rendered_with(max(term.nonlinearity, LEAST_RENDERED))


def _linear_where_bright(problem: Problem, threads: Mapper) -> Problem:
    """Where ε is negligible, the model is taken to be exactly linear, and no cube is rendered."""
    start, models = problem.starts[0], list(problem.models)
    centres = start + np.linspace(0, 0.5, _EXAMPLES)[:, None] * np.random.default_rng(0).normal(
        size=(_EXAMPLES, len(start))
    )
    for k, model in enumerate(models):
        if model.term.nonlinearity < LEAST_RENDERED:
            neighbours = (problem.vectors(centre + 1e-3 * np.eye(len(start) + 1, len(start), -1)) for centre in centres)
            linear = linearise(model.term.rendered, [model.inputs(some).gas for some in neighbours], threads)
            models[k] = replace(model, term=replace(model.term, model=linear))
    return replace(problem, models=models)
