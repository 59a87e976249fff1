"""One galaxy and the model to be fitted to it: all that is settled before any back end runs."""

import warnings
from functools import cached_property

import numpy as np

from .._optimise import climb, widths
from ..data import Cube
from ..detect.masks import generous, with_companion_lines
from ..detect.moments import outline_guess
from ..detect.pilot import QuickLook, line_ratios
from ..detect.scene import cut_scene
from ..detect.target import find_target
from ..errors import AssumptionWarning, OptionError
from ..model.annuli import Annuli, with_skirt
from ..model.field import Instrument
from ..model.normalisation import NORMALISATIONS
from ..model.rings import DENSITY, GEOMETRY, UNITS
from .defaults import extra_parameters, ring_defaults
from .gaussian import Conditions, GaussianCore
from .layout import choose_rings, default_thickness, given_rings
from .observation import Observation
from .options import ModelOptions
from .parameters import Parameter, Tabulator, build_parameters
from .residual import RingCore
from .space import Space

_QUICK_MAP_BEAMS = 70  # in a region up to this many beams, the flux map is fast enough to be the default
_MOST_INCLINED_MAP = 78.0  # beyond it, one sky cell mixes gas from many radii


class Model:
    """With `ring_by_ring`, every free parameter has a value a ring, and the defaults are the paper's."""

    def __init__(self, cube: Cube, options: ModelOptions, ring_by_ring: bool) -> None:
        self.cube, self.options, self.ring_by_ring = cube, options, ring_by_ring
        self.notes: list[str] = []
        self.assumptions: list[str] = []
        beam = cube.require_beam().fwhm
        rings = given_rings(options, cube)
        self.free = options.free_names(("vrot", "vdisp", "inc", "pa") if ring_by_ring else ("vrot", "vdisp", *GEOMETRY))
        self._check_centre()
        self.target = find_target(cube, options)
        self.scene = cut_scene(cube, self.target.galaxy, self.target.others, options.noise.rms)
        self.notes += [self.target.note] if self.target.note else []
        if self.scene.noiseless:
            self.notes.append("The cube is nearly noiseless; its noise is taken as 1/300 of the peak.")

        field = self.scene.field
        given = {name: float(np.median(values)) for name, values in options.given.items()}
        known = [name for name in (*GEOMETRY, "vrad", "z0") if name in given]
        velocity = given.get("vsys", float(np.mean(field.instrument.velocity[field.mask.any((1, 2))])))
        self._held = {"z0": default_thickness(cube, velocity, options.distance)}
        self._held |= {name: given[name] for name in known if name not in self.free}
        self.guess = QuickLook(field, self._held, cube.fixed_ratios, options.layer).guess
        self.rings = rings or choose_rings(options, self.guess, beam, 100 if ring_by_ring else 16)
        self.norm = self._choose_norm()
        if self.norm == "none" and "density" not in (*given, *self.free):
            self.free += ("density",)
        if not ring_by_ring:
            self.guess = self._unsampled_core.guess

        defaults = ring_defaults(cube, options, self.guess, self.rings, self.scene.unit, self.free)
        extras = [] if ring_by_ring else extra_parameters(cube, options, self.guess, self.norm)
        self.parameters, self.profiles = build_parameters(
            options, self.free, self.rings, defaults, extras, beam, ring_by_ring
        )
        self.space = Space(self.parameters)
        self.start = np.array([parameter.start for parameter in self.parameters])
        self._extras = {parameter.name: self.space.names.index(parameter.name) for parameter in extras}
        self.at_rings = self.tabulator(self.rings.radius)
        if not ring_by_ring:
            self._settle_blanks(self.core)

    def warn_of_assumptions(self) -> None:
        for assumption in self.assumptions:
            warnings.warn(assumption, AssumptionWarning, stacklevel=4)

    def unit_of(self, parameter: Parameter) -> str:
        return f"{self.cube.unit} km/s".strip() if parameter.quantity == "density" else parameter.unit

    def tabulator(self, radii: np.ndarray) -> Tabulator:
        """Vectors to tables at `radii`. Density is in the cube's unit; with a normalisation, the first guess."""
        tabulate = Tabulator(self.rings, self.profiles, radii, len(self.parameters))
        if self.norm != "none":
            tabulate.base[DENSITY] = self.guess.density(radii) * self.scene.unit
        return tabulate

    def scaled(self, table: np.ndarray) -> np.ndarray:
        """`table`, changed in place to the units of the noise that the cores work in."""
        table[DENSITY] /= self.scene.unit
        return table

    def conditions(self, vector: np.ndarray) -> Conditions:
        extra = {name: float(vector[index]) for name, index in self._extras.items()}
        ratios = {group: extra.get(f"ratio_{group}", ratio) for group, ratio in self.guess.ratios.items()}
        beam = self.scene.field.instrument.beam.fwhm if "beam_fwhm" in extra else 1.0
        return Conditions(
            line_ratios(self.cube.lines, ratios),
            extra.get("lsf_sigma", self.cube.lsf_sigma),
            extra.get("beam_fwhm", beam) / beam,
            extra.get("clumpiness", 1.0),
        )

    def arguments(self, vector: np.ndarray) -> tuple[np.ndarray, Conditions]:
        """What the Gaussian core needs for one vector."""
        return self.scaled(self._at_annuli(vector)), self.conditions(vector)

    def log_likelihood(self, vector: np.ndarray) -> float:
        return self.core.log_likelihood(*self.arguments(vector))

    def log_likelihood_working(self, working: np.ndarray) -> float:
        return self.log_likelihood(self.space.from_working(working))

    def log_posterior_working(self, working: np.ndarray) -> float:
        prior = float(self.space.log_prior_working(working))
        return prior + self.log_likelihood_working(working) if np.isfinite(prior) else -np.inf

    def guessed_start(self) -> np.ndarray:
        """The start with the first guess in place of the user's values."""
        guessed = self.start.copy()
        for i, parameter in enumerate(self.parameters):
            if parameter.quantity in self.options.given and parameter.quantity != "density":
                guessed[i] = self.guess.at(parameter.quantity, self.rings.radius)[parameter.ring or 0]
        return guessed

    @cached_property
    def core(self) -> GaussianCore:
        """The machinery of ln L. The paper's method builds it only if asked to."""
        core = self._unsampled_core
        core.use(self.sample_annuli(core.operator.instrument, self._zone_edges))
        return core

    @cached_property
    def _at_annuli(self) -> Tabulator:
        return self.tabulator(self.core.annuli.radius)

    @cached_property
    def ring_core(self) -> RingCore:
        """The machinery of the paper's residual."""
        scene = self.scene
        mask = with_companion_lines(self.target.mask[scene.box], scene.field.instrument)
        window = generous(mask, scene.field.instrument)
        edges = with_skirt(self.rings.edges, self._outermost, self.rings.edges[-1] / len(self.rings))
        annuli = self.sample_annuli(scene.field.instrument, edges)
        ratios = self.conditions(self.start).ratios
        return RingCore(scene, mask, window, self.rings, annuli, self.options, self.norm, ratios)

    def sample_annuli(self, instrument: Instrument, zone_edges: np.ndarray) -> Annuli:
        thickness = instrument.resolution if "z0" in self.free else 0.0
        return Annuli.sample(
            zone_edges,
            lambda radii: self.tabulator(radii)(self.start),
            instrument,
            self.options.layer,
            NORMALISATIONS[self.norm].point_spacing,
            thickness,
        )

    @cached_property
    def observation(self) -> Observation:
        observation = Observation(
            self.scene,
            self.guess,
            self.options.noise,
            interferometer=not self.cube.wcs_keywords["CTYPE3"].startswith(("WAVE", "AWAV")),
            continuum_subtracted=self.cube.continuum_subtracted,
            side=self.options.side,
            outermost=self.rings.edges[-1] if self.stops_short else None,
        )
        self.assumptions += [observation.correlation.assumption] if observation.correlation.assumption else []
        return observation

    @cached_property
    def _unsampled_core(self) -> GaussianCore:
        held = set(self._held) | self.cube.fixed_ratios
        listed = [name for name, values in self.options.given.items() if values.size > 1]
        varied = {*self.options.per_ring, *self.options.curves, *self.options.smoothness, *listed}
        flat = not varied & {"inc", "pa", "x0", "y0"} and "z0" not in self.free and not self.ring_by_ring
        variable_beam = self.options.beam_error is not None
        return GaussianCore(
            self.observation,
            self.guess,
            outline_guess(self.scene.field, self._held),
            held,
            self._zone_edges,
            self.norm,
            self.options.layer,
            variable_beam=variable_beam,
            flat=flat,
        )

    @cached_property
    def _outermost(self) -> float:
        """Light beyond the last ring is smeared into it, so the model disc goes on a little further."""
        last, beam = self.rings.edges[-1], self.scene.field.instrument.fwhm
        if self.norm == "none":
            return last
        if self.stops_short:
            return last + 1.5 * beam
        return max(last + 0.5 * beam, min(self.guess.reach, self.guess.extent + 0.6 * beam))

    @property
    def stops_short(self) -> bool:
        """Whether the rings end well inside the emission."""
        return bool(self.rings.edges[-1] < 0.7 * self.guess.extent)

    @cached_property
    def _zone_edges(self) -> np.ndarray:
        """Radial zones of brightness: the rings, split if much wider than the beam, and a skirt."""
        edges, beam = self.rings.edges, self.observation.field.instrument.fwhm
        parts = int(np.clip(np.ceil(np.diff(edges).mean() / (0.65 * beam)), 1, max(1, 14 // len(self.rings))))
        edges = np.interp(np.arange(parts * len(self.rings) + 1) / parts, np.arange(len(edges)), edges)
        width = max(np.diff(edges).mean(), 0.5 * beam)
        if len(edges) > 25:
            edges = np.linspace(edges[0], edges[-1], 25)
        edges = with_skirt(edges, self._outermost, width) if self.norm != "none" else edges
        return edges if len(edges) > 3 else np.linspace(edges[0], edges[-1], 4)

    def _choose_norm(self) -> str:
        options = self.options
        if options.norm is not None:
            if options.density is not None and options.norm != "none":
                self.notes.append(f"density is not used: norm={options.norm!r} takes it from the data.")
            return options.norm
        if options.density is not None or "density" in self.free:
            return "none"
        if self.ring_by_ring:
            return "local"
        beams = self.observation.area / (1.133 * self.scene.field.instrument.beam_pixels**2)
        small = beams <= _QUICK_MAP_BEAMS and self.guess.values["inc"] <= _MOST_INCLINED_MAP
        return "map" if small else "azimuthal"

    def _check_centre(self) -> None:
        for name, size in zip(("y0", "x0"), self.cube.file_shape[1:]):
            value = self.options.given.get(name)
            if value is not None and ((value < -0.5 * size).any() or (value > 1.5 * size).any()):
                raise OptionError(f"{name} (--{name}) is {value}, far outside the cube's pixels 0 to {size - 1}.")
        vsys, (low, high) = self.options.given.get("vsys"), sorted(self.cube.edges[[0, -1]])
        if vsys is not None and ((vsys < low - 300).any() or (vsys > high + 300).any()):
            raise OptionError(f"vsys (--vsys) is {vsys} {UNITS['vsys']}, but the cube covers {low:.0f} to {high:.0f}.")

    def _settle_blanks(self, core: GaussianCore) -> None:
        """Blanks were filled from the pilot fit; refill them from this model's own best fit."""
        if np.mean(core.observation.missing[core.operator.window]) < 1e-3:
            return
        space, working = self.space, self.space.to_working(self.start)
        for _ in range(2):
            steps = widths(self.log_posterior_working, working, space.steps, space.low, space.high)
            working, _ = climb(self.log_posterior_working, working, steps, space.low, space.high, 0.3)
            core.observation.fill_blanks(
                core.operator, core.predict(*self.arguments(space.from_working(working))).model
            )
