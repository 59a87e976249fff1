"""docs/posterior.md, written out in dense numpy.

Only the ingredients come from the package: the data, B, N, the disc m(g), the fields' patterns, and the reference's
values. Everything that the page builds from them is built here.
"""

from functools import cache

import numpy as np
import pytest
from rough_mocks import draw_galaxy, observe
from scipy import linalg, ndimage

import bayes_barolo as bb
from bayes_barolo.likelihood import set_up

# Each field: its pattern, its scale, and the derivative of the line that it multiplies.
SPEEDS, WIDTHS = ("vrot", "vrad", "flow_cos3", "flow_sin3"), ("vdisp", "lsf_sigma")
WIND = ("wind_vdisp", "wind_shift")
FIELDS = [
    ("clumps", "clumpiness", 0), ("arms", "misfit_arms", 0), ("streams", "misfit_arms", 1), ("flows", "misfit_flow", 1),
    ("eddies", "misfit_velocity", 1), ("widths", "misfit_dispersion", 2), ("skews", "misfit_dispersion", 3),
]  # fmt: skip


def project(gas):
    sine = np.sin(np.radians(gas["inc"]))
    g = gas | {"inc": 1 - sine**2, "z0": (gas["z0"] * sine) ** 2} | {name: gas[name] * sine for name in SPEEDS}
    return g | {name: gas[name] ** 2 for name in WIDTHS} | {name: gas[name] * gas["wind_share"] for name in WIND}


def deproject(g):
    sine, share = np.sqrt(1 - g["inc"]), g["wind_share"] + 1e-12
    gas = g | {"inc": np.degrees(np.arcsin(sine)), "z0": g["z0"] ** 0.5 / sine} | {k: g[k] / sine for k in SPEEDS}
    return gas | {name: g[name] ** 0.5 for name in WIDTHS} | {name: g[name] / share for name in WIND}


@cache
def both(peak_snr):
    """The package's likelihood of a small, irregular galaxy, and the page's."""
    rng, made, term = np.random.default_rng(3), [], set_up._term
    cube = observe("ifu", [draw_galaxy("ifu", ("stirred", "clumps"), rng)], peak_snr, rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(set_up, "_term", lambda *given: made.append(given) or term(*given))
        likelihood = bb.Likelihood(cube.with_beam(bb.Seeing(cube.beam.fwhm)), lsf_error=3, rings=3)
    return likelihood, *from_the_page(likelihood, made[0][0].expansion, made[0][1])


def from_the_page(likelihood, expansion, reference):
    operator, forward, annuli = expansion.operator, expansion.forward, expansion.forward.renderer.annuli
    channels, nominal = operator.instrument.channels, operator.beam
    root = linalg.cholesky(operator.covariance.precision)
    patterns, ln_clumps = dict(expansion.bases), expansion.bases["clumps"] @ reference.clumps
    clumps = forward.renderer.laid_out(ln_clumps)

    def white(pixels):  # so that the inner product is a plain one
        return (operator.covariance.whiten(pixels.astype(float)) @ root.T).ravel()

    def seen(cells, beam=None):
        return white((operator.optics.response(beam) if beam else operator.response) @ cells[:, :channels])

    def disc(gas, brightness=clumps, light=1.0):
        return forward.renderer.cubes(forward.model(gas | {"density": gas["density"] * light}), brightness)[0]

    gas0 = forward.layout.defaults | reference.rows
    lines = expansion._line_templates(gas0, clumps)
    m0, r0 = lines[0], white(operator.data) - seen(lines[0])
    upper, signal = reference.upper_scales, seen(m0) @ seen(m0)

    # The brightness fields lose their radial part: a fit of the light's terms, weighted by each cell's signal.
    terms = expansion.light.shapes(annuli.radius) * expansion.light.widths[:, None]
    radial = np.array([disc(gas0, light=term).sum(1) for term in terms]) / (m0.sum(1) + 1e-6 * m0.sum(1).max())
    weighted = radial * np.maximum(np.sum(m0 * operator.weighted(m0[None])[0], axis=1), 0) / upper["noise_scale"] ** 2
    rest = np.eye(len(m0)) - radial.T @ np.linalg.solve(weighted @ radial.T + np.eye(len(terms)), weighted)
    patterns |= {name: rest @ patterns[name] for name in ("clumps", "arms")}

    T = [(scale, np.array([seen(one[:, None] * lines[k]) for one in patterns[name].T]).T) for name, scale, k in FIELDS]
    stacked = np.hstack([upper[scale] * columns for scale, columns in T])
    powers, axes = np.linalg.eigh(stacked.T @ stacked)
    kept = powers > (upper["noise_scale"] / 2) ** 2
    U = stacked @ axes[:, kept] / np.sqrt(powers[kept])
    a0, a_c, M = U.T @ r0, U.T @ seen(m0 * (rest @ ln_clumps)[:, None]), kept.sum()

    broad = np.hstack([patterns["flows"], patterns["eddies"]])[:, :16]
    shapes = [ndimage.correlate1d(lines[2], kernel, mode="nearest") * (m0 != 0) for kernel in ([-1, 0, 1], [1, -2, 1])]
    P = np.array([seen(one[:, None] * shape) for shape in shapes for one in broad.T]).T
    P /= np.linalg.norm(P, axis=0)
    directions, lengths, _ = np.linalg.svd(P - U @ (U.T @ P), full_matrices=False)
    p = directions[:, lengths**2 > 1e-3].T @ r0
    best_s0 = max(np.sqrt(p @ p / len(p)), 1)
    E2 = max(a0 @ a0 - (M + 2 * np.sqrt(2 * M)), 0) ** 2 / signal
    tau = best_s0**2 + E2 / 16
    epsilon = np.clip(2 - np.sqrt(signal) / (100 * best_s0), 0, 1) * max(1 - E2 / (4 * best_s0**2), 0)

    zones = [annuli.zone == zone for zone in range(annuli.zones)]
    smooth = sum(disc(gas0, None, z) * disc(gas0, light=z).sum() / disc(gas0, None, z).sum() for z in zones)

    def log_likelihood(vector):
        s = dict(zip(likelihood.names, vector))
        g0, g = project(gas0), project(forward.layout.defaults | likelihood._set_up.tracers[0].rows(vector))
        step, layer = epsilon, 0
        if epsilon < 0.25:
            step, secant = 0.02, 0.2 * operator.instrument.resolution**2
            thicker = deproject(g0 | {"z0": g0["z0"] + secant})
            layer = disc(thicker, light=(g["z0"] - g0["z0"]) / secant) - disc(gas0, light=(g["z0"] - g0["z0"]) / secant)
            g["z0"] = g0["z0"]
        m = m0 + layer + (disc(deproject({name: g0[name] + step * (g[name] - g0[name]) for name in g0})) - m0) / step
        psf = seen(smooth, bb.MoffatBeam(s["beam_fwhm"], s["beam_beta"])) - seen(smooth, nominal)
        r = white(operator.data) - seen(m) - psf
        a, s0 = U.T @ r, s["noise_scale"]
        C = s0**2 * np.eye(M) + sum(s[scale] ** 2 * (U.T @ columns) @ (U.T @ columns).T for scale, columns in T)
        outside, outside0 = r @ r - a @ a, r0 @ r0 - a0 @ a0
        deviance = (a + a_c) @ np.linalg.solve(C, a + a_c) + np.linalg.slogdet(C)[1]
        deviance += p @ p / s0**2 + len(p) * np.log(s0**2) + (outside - outside0) / tau + outside0 - p @ p
        return -(deviance + operator.covariance.log_determinant + len(r) * np.log(2 * np.pi)) / 2

    return log_likelihood, epsilon, tau


@pytest.mark.parametrize(("peak_snr", "linear"), [(8, False), (60, True)])
def test_the_likelihood_is_the_equation_of_the_manual(peak_snr, linear):
    likelihood, page, epsilon, temperature = both(peak_snr)
    assert (epsilon == 0 and temperature > 1.2) if linear else 0.25 < epsilon < 1
    problem, rng = likelihood._set_up.problem, np.random.default_rng(0)
    start = problem.starts[0]
    points = start + rng.standard_normal((4, len(start))) @ np.linalg.inv(np.linalg.cholesky(problem.curvature(start)))
    vectors = problem.vectors(np.vstack([start, start + (points - start) / 2]))
    found, expected = (np.array(list(map(function, vectors))) for function in (likelihood, page))
    assert np.ptp(expected) > 3
    assert found == pytest.approx(expected, abs=0.1 + 0.02 * np.ptp(expected))
