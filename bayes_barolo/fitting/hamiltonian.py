"""One step of Hamiltonian Monte Carlo for a team of walkers: a leapfrog trajectory, then jumps between peaks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._optimise import Peak, Target
from .jumps import to_another_peak, to_the_other_lobe
from .metric import Metric


class Walkers(NamedTuple):
    """Arrays whose first axes are (walker) or (step, walker)."""

    points: np.ndarray
    values: np.ndarray  # ln posterior
    gradients: np.ndarray

    def where(self, chosen: np.ndarray, others: "Walkers") -> "Walkers":
        return Walkers(*(np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(self, others)))


def joined(parts: Sequence[Walkers]) -> Walkers:
    return Walkers(*(np.concatenate(arrays) for arrays in zip(*parts)))


@dataclass(frozen=True)
class Tuning:
    metric: Metric
    step_size: float  # of the leapfrog integrator, in sigmas
    lobes: np.ndarray  # from `find_lobes`, or empty


class Task(NamedTuple):
    start: Walkers
    tuning: Tuning
    leapfrog_steps: int
    rng: np.random.Generator


class Moved(NamedTuple):
    end: Walkers
    intermediate: Walkers  # after each leapfrog step, with its own Metropolis test: valid samples, but correlated
    acceptance: np.ndarray  # each walker's chance of moving


def move_team(target: Target, peaks: Sequence[Peak], task: Task) -> Moved:
    moved = _trajectory(target, task)
    end, rng = moved.end, task.rng
    if len(peaks) > 1:
        end = _metropolis(target, end, *to_another_peak(peaks, end.points, rng), rng)
    if task.tuning.lobes.size:
        end = _metropolis(target, end, *to_the_other_lobe(task.tuning.lobes, end.points), rng)
    return moved._replace(end=end)


def _trajectory(target: Target, task: Task) -> Moved:
    """Leapfrog integration in the metric's coordinates, with a Metropolis test on the energy."""
    start, rng, metric = task.start, task.rng, task.tuning.metric
    factor, transform = metric.favouring(target.of_interest), metric.transform
    # Short steps now and then free a walker from where the posterior is steep.
    step_size = task.tuning.step_size * (1.25 - 1.15 * rng.random((len(start.points), 1)) ** 3)

    def potential_and_half_kick(walkers: Walkers, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian, of_log_jacobian = transform.jacobian(position)
        force = _clipped((walkers.gradients * jacobian + of_log_jacobian) @ factor, step_size)
        return -walkers.values - np.log(jacobian).sum(1), step_size / 2 * force

    position, momentum = transform.to_symmetric(start.points), rng.standard_normal(start.points.shape)
    potential, half_kick = potential_and_half_kick(start, position)
    first_energy, intermediate = potential + np.sum(momentum**2, axis=1) / 2, []
    for _ in range(task.leapfrog_steps):
        momentum = momentum + half_kick
        position = position + step_size * momentum @ factor.T
        points = transform.to_points(position)
        here = Walkers(points, *target.gradient(points))
        potential, half_kick = potential_and_half_kick(here, position)
        momentum = momentum + half_kick
        acceptance = np.exp(np.minimum(first_energy - potential - np.sum(momentum**2, axis=1) / 2, 0))
        intermediate.append(here.where(rng.random(len(acceptance)) < acceptance, start))
    return Moved(intermediate[-1], joined(intermediate), acceptance)


def _clipped(force: np.ndarray, step_size: np.ndarray) -> np.ndarray:
    """So that a wall does not fling a walker away. The step stays reversible, so the chain stays exact."""
    kick = np.linalg.norm(force, axis=1, keepdims=True) * step_size
    return force / np.maximum(1, kick / (3 * np.sqrt(force.shape[1])))


def _metropolis(
    target: Target, walkers: Walkers, points: np.ndarray, log_jacobians: np.ndarray, rng: np.random.Generator
) -> Walkers:
    """Most jumps fail, so only those that succeed are given a gradient."""
    needed = walkers.values - log_jacobians + np.log(rng.random(len(points)))
    accepted = np.isfinite(needed)
    if accepted.any():
        accepted[accepted] = target.log_posterior(points[accepted]) > needed[accepted]
    there = Walkers(points, *map(np.copy, walkers[1:]))
    if accepted.any():
        there.values[accepted], there.gradients[accepted] = target.gradient(points[accepted])
    return there.where(accepted & np.isfinite(there.values), walkers)
