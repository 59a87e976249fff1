"""One observation's term of ln L and its exact slopes, as a function of the gas. docs/posterior.md has the equation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._optimise import positive
from .._threads import Mapper
from ..data.spectra.lines import line_ratios
from ..measurement.operator import Operator
from ..models.galaxy.galaxy import Rows, stacked
from ..models.render import Models, Renderer
from ..models.rings import DENSITY, ROW
from .blending import blended
from .discrepancy import NOISE, STIRRING, Modes

_LEAST_NONLINEARITY = 0.25  # extrapolating further would magnify single precision's rounding
_DIRECTIONS = 16  # that share the fields' second order. With far more, a bright disc's rings zigzag to fit it.
_AT_ONCE = 400_000  # voxels of cells that are worked on together: more would leave the processor's cache


@dataclass(frozen=True)
class ForwardModel:
    """From the gas to cubes of cells, in units of the noise. Rows that are not the gas's describe the instrument."""

    renderer: Renderer
    operator: Operator
    unit: float  # the noise, in the cube's unit
    ratios: Mapping[str, float]  # of each group of lines, unless it is sampled

    @cached_property
    def _per_ratio(self) -> dict[str, np.ndarray]:
        lines, none = self.renderer.instrument.lines, dict.fromkeys(self.ratios, 0.0)
        return {group: line_ratios(lines, none | {group: 1.0}) - line_ratios(lines, none) for group in self.ratios}

    @cached_property
    def _usual_ratios(self) -> np.ndarray:
        return line_ratios(self.renderer.instrument.lines, dict(self.ratios)).astype(float)

    def rendered(self, rows: Rows) -> Rows:
        """Those that the renderer reads, with defaults. "spread" is all of the lines' width but the gas's own."""
        # The fields shift a line to first order. The second order widens it, on average by their rms.
        variance = rows.get("lsf_sigma", np.full((1, 1), self.renderer.instrument.lsf_sigma)) ** 2
        variance = variance + sum(share * rows[name] ** 2 for name, share in STIRRING.items() if name in rows)
        usual = {f"ratio_{group}": np.full((1, 1), ratio) for group, ratio in self.ratios.items()}
        return usual | {name: rows[name] for name in rows if name in ROW or name in usual} | {"spread": variance**0.5}

    def models(self, rows: Rows, count: int) -> Models:
        rows = rows if "spread" in rows else self.rendered(rows)
        tables = stacked(rows, count, len(self.renderer.annuli.radius))
        tables[:, DENSITY] /= self.unit
        ratios = np.tile(self._usual_ratios, (count, 1))
        for group, per_ratio in self._per_ratio.items():
            ratios += (rows[f"ratio_{group}"] - self.ratios[group]) * per_ratio
        return Models(tables, _column(rows, "spread", 0.0, count), ratios)

    def beam_changes(self, rows: Rows, count: int) -> np.ndarray:
        fwhm = self.operator.beam_fwhm
        return _column(rows, "beam_fwhm", fwhm, count) / fwhm - 1

    def slopes(self, by_model: Models) -> Rows:
        """Slopes against some `models`, as slopes against the `rendered` rows that they were made from."""
        slopes = {name: by_model.tables[:, row] for name, row in ROW.items() if row < by_model.tables.shape[1]}
        slopes |= {"density": slopes["density"] / self.unit, "spread": by_model.lsf_sigmas[:, None]}
        return slopes | {f"ratio_{group}": by_model.ratios @ per[:, None] for group, per in self._per_ratio.items()}


@dataclass(frozen=True)
class LikelihoodTerm:
    """χ² is expanded exactly about a reference model, which nearly fits, so that single precision suffices."""

    forward: ForwardModel
    reference_gas: Rows  # `as_seen`
    brightness: np.ndarray  # the reference's field, about which that is linearised; laid out for the renderer
    reference_cube: np.ndarray  # (cell, channel)
    residual: np.ndarray  # the reference's, weighted
    chi2: float  # the reference's
    modes: Modes
    offset: np.ndarray  # the modes' amplitudes in `brightness`, which count against the field's prior
    scales: Mapping[str, float]  # the fields' rms and the noise's scale, unless they are sampled
    # Outside the modes, the noise's scale is measured in this many directions. The reference has this χ² in the rest.
    probes: int = 0
    chi2_elsewhere: float = 0.0
    second_order: float = 0.0  # E²: the (S/N)² of the fields' second order
    near: bool = True  # the models are discs like the reference

    @cached_property
    def nonlinearity(self) -> float:
        """A model is rendered this share of the way from the reference, and extrapolated from there.

        Else it would stray from the reference just to make the second order that the fields lack.
        """
        return max(1 / (1 + self.near * self.second_order / self.scales.get(NOISE, 1.0) ** 2), _LEAST_NONLINEARITY)

    def linearised_rows(self, rows: Rows) -> Rows:
        """A model's rows, as `evaluate` and `fisher` take them."""
        rendered = self.forward.rendered(rows)
        return rows | (rendered if self.nonlinearity == 1 else blended(self.reference_gas, rendered, self.nonlinearity))

    def _extrapolated(self, cubes: np.ndarray) -> np.ndarray:
        if self.nonlinearity < 1:
            cubes -= self.reference_cube
            cubes /= np.float32(self.nonlinearity)
            cubes += self.reference_cube
        return cubes

    def evaluate(self, rows: Rows, count: int, slopes: bool = False) -> tuple[np.ndarray, Rows]:
        """ln L of `count` models and, if asked for, its derivative against each row."""
        models, beams = self.forward.models(rows, count), self.forward.beam_changes(rows, count)
        finite = np.isfinite(models.tables.sum((1, 2)))
        models.tables[~finite] = 0
        modes, squares = self.modes, self._squares(rows, count)
        noise, by_square = squares[:, :1], np.empty(squares.shape)
        outer = noise + self.second_order / _DIRECTIONS  # the variance outside the modes
        outside, deviance = np.empty((2, count))
        by_model, by_beam = Models(*(np.empty(part.shape) for part in models)), np.zeros(count)
        renderer, operator = self.forward.renderer, self.forward.operator
        for part in self._parts(count):
            some = Models(*(array[part] for array in models))
            sharp = self._extrapolated(renderer.cubes(some, self.brightness))
            change = operator.with_beam(sharp, beams[part]) - self.reference_cube
            pull = operator.weighted(change)
            moved = modes.amplitudes(pull)
            np.subtract(self.residual, pull, out=pull)
            found = self.found - moved
            gain = np.einsum("npc,npc->np", change, pull) + np.einsum("npc,pc->np", change, self.residual)
            outside[part] = np.sum(moved * (self.found + found), axis=1) - gain.sum(1, dtype=float)
            deviance[part], solved, by_square[part] = modes.covariance.deviance(
                squares[part], (found + self.offset) / modes.widths
            )
            if slopes:
                pull -= operator.weighted(modes.cubes(found - outer[part] * solved / modes.widths))
                pull, by_beam[part] = operator.through_beam(pull, sharp, beams[part])
                for whole, piece in zip(by_model, renderer.slopes(some, self.brightness, pull)):
                    whole[part] = piece / self.nonlinearity
        probed, noise = self.chi2 - self.chi2_elsewhere - self.found @ self.found, noise[:, 0]
        deviance += probed / noise + self.probes * np.log(noise) + outside / outer[:, 0]
        deviance += self.chi2_elsewhere + 2 * np.log(modes.widths).sum()
        values = np.where(finite & np.isfinite(deviance), operator.normalisation - deviance / 2, -np.inf)
        if not slopes:
            return values, {}
        by_row = self.forward.slopes(by_model)
        by_row["beam_fwhm"] = by_beam[:, None] / operator.beam_fwhm
        by_row = {name: slope / outer for name, slope in by_row.items() if name in rows}
        by_square[:, 0] += (self.probes - probed / noise) / noise - outside / outer[:, 0] ** 2
        for k, name in enumerate(modes.names):
            if name in rows:
                by_row[name] = by_row.get(name, 0) - by_square[:, [k]] * rows[name]
        return values, by_row

    @cached_property
    def found(self) -> np.ndarray:
        """The modes' amplitudes in the reference's residual."""
        return self.modes.amplitudes(self.residual[None])[0]

    def fisher(self, rows: Rows, count: int, threads: Mapper = map) -> np.ndarray:
        """For the changes from the first of `count` models to each of the others."""
        modes, squares, changes = self.modes, self._squares(rows, count), self._seen(rows, count, threads)
        changes -= changes[0].copy()
        (whole, found), precision = self.overlaps(changes, threads), self._precision(squares[0])
        # Rounding spoils a small difference of large numbers, but cannot make the modes' own share negative.
        fisher = (
            positive(whole - found @ found.T) / (squares[0, 0] + self.second_order / _DIRECTIONS)
            + found / modes.widths @ precision @ (found / modes.widths).T
        )
        shares, steps = precision.astype(np.float32) @ modes.covariance.parts, squares - squares[0]
        among = np.tensordot(shares, shares.swapaxes(1, 2), ((1, 2), (1, 2))).astype(float)
        among[0, 0] += self.probes / squares[0, 0] ** 2
        return (fisher + steps @ among @ steps.T / 2)[1:, 1:]

    def overlaps(self, cubes: np.ndarray, threads: Mapper = map) -> tuple[np.ndarray, np.ndarray]:
        """Of changes to the reference, under the noise: with each other, and with the modes."""
        flat, lower = cubes.reshape(len(cubes), -1), np.zeros((len(cubes),) * 2)

        def of_part(part: slice) -> np.ndarray:
            weighted = self.forward.operator.weighted(cubes[part])
            lower[part, : part.stop] = weighted.reshape(len(weighted), -1) @ flat[: part.stop].T
            return self.modes.amplitudes(weighted)

        found = np.vstack(list(threads(of_part, self._parts(len(cubes), 8))))
        return np.tril(lower) + np.tril(lower, -1).T, found

    def cubes(self, rows: Rows, count: int) -> np.ndarray:
        """The models themselves."""
        return replace(self, near=False)._seen(rows, count)

    def _seen(self, rows: Rows, count: int, threads: Mapper = map) -> np.ndarray:
        forward, cubes = self.forward, np.empty((count, *self.reference_cube.shape), np.float32)
        models, beams = forward.models(rows, count), forward.beam_changes(rows, count)

        def render(part: slice) -> None:
            sharp = forward.renderer.cubes(Models(*(array[part] for array in models)), self.brightness)
            cubes[part] = forward.operator.with_beam(self._extrapolated(sharp), beams[part])

        list(threads(render, self._parts(count)))
        return cubes

    def _parts(self, count: int, least: int = 1) -> list[slice]:
        size = max(least, _AT_ONCE // self.reference_cube.size)
        return [slice(start, start + size) for start in range(0, count, size)]

    def likeliest(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """For one model: the brightness field at its nodes, and the cube with the fields as likely as can be."""
        modes, squares, cube = self.modes, self._squares(rows, 1), self._seen(self.linearised_rows(rows), 1)
        found = modes.amplitudes(self.residual - self.forward.operator.weighted(cube - self.reference_cube))
        solved = modes.covariance.deviance(squares, (found + self.offset) / modes.widths).solved
        nodes = modes.to_knots @ solved[0] * squares[0, 1 % squares.shape[1]]  # its scale comes after the noise's
        return nodes, (cube + modes.cubes(found - squares[0, 0] * solved / modes.widths))[0]

    @cached_property
    def measured_modes(self) -> float:
        """How many of the modes the data know better than the fields' priors do."""
        squares = self._squares({}, 1)[0]
        return float(np.sum(1 - squares[0] * self._precision(squares).diagonal() / self.modes.widths**2))

    def _precision(self, squares: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.modes.covariance.matrix(squares))

    def _squares(self, rows: Rows, count: int) -> np.ndarray:
        """The weights of the covariance's parts. The first is the noise's."""
        squares = np.ones((count, len(self.modes.covariance.parts)))
        for k, name in enumerate(self.modes.names):
            squares[:, k] = _column(rows, name, self.scales.get(name, 1.0), count) ** 2
        return squares


def _column(rows: Rows, name: str, default: float, count: int) -> np.ndarray:
    return np.full(count, rows[name][:, 0] if name in rows else default, dtype=float)
