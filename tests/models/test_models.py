import json
import pickle

import numpy as np
import pytest
from galaxies import disc, observe
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import bayes_barolo as bb
from bayes_barolo.models.annuli import LAYERS

WIDE = (40, 60, 60)
MIDDLE = {"x0": 29.3, "y0": 30.1}


def flux(cube):
    return cube.data.sum(dtype=float) * cube.channel_width * cube.pixel_size**2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0, 90), st.floats(-360, 360), st.floats(0, 40), st.floats(0, 1), st.sampled_from(list(LAYERS)))
def test_flux_is_conserved(inc, pa, vdisp, z0, layer):
    z0 *= 0.5 if layer == "lorentzian" else 1
    model = disc(inc=inc, pa=pa, vdisp=vdisp, z0=z0, layer=layer, density=2.0, **MIDDLE)
    assert flux(observe(model, WIDE)) == pytest.approx(2 * np.pi * 12**2, rel=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"inc": 0},
        {"inc": 90, "pa": 90},
        {"vrad": 40, "vdisp": 4},
        {"inc": lambda radius: 40 + 3 * radius, "pa": lambda radius: (340 + 4 * radius) % 360},
        {"inc": 80, "z0": 0.5},
        *({"inc": 88, "z0": 2.0, "layer": layer} for layer in LAYERS),
    ],
)
def test_the_renderer_is_the_expectation_of_the_clouds(changes):
    model, settings = disc(**changes), {"beam": (5, 3.5, 30), "lsf_sigma": 8}
    smooth, clouds = observe(model, **settings).data, observe(model, clouds=500_000, **settings).data
    assert np.abs(smooth - clouds).max() < 0.035 * smooth.max()
    assert np.std(smooth - clouds) < 0.003 * smooth.max()


def test_a_face_on_line_is_the_gaussian_integrated_over_each_channel():
    cube = observe(disc(inc=0, vdisp=3, **MIDDLE), WIDE, lsf_sigma=4)
    spectrum = cube.data.sum((1, 2), dtype=float)
    np.testing.assert_allclose(spectrum / spectrum.sum(), np.diff(ndtr((cube.edges - 5) / 5)), atol=1e-5)


@pytest.mark.parametrize(("pa", "towards"), [(0, (0, 1)), (90, (-1, 0)), (225, (1, -1))])
def test_pa_is_the_receding_side_from_north_through_east(pa, towards):
    cube = observe(disc(pa=pa, x0=17, y0=17))
    y, x = np.unravel_index(cube.data[cube.velocity > 90].sum(0).argmax(), cube.shape[1:])
    assert (np.sign(x - 17), np.sign(y - 17)) == towards


def test_a_falling_spectral_axis_gives_the_same_model():
    rising = observe(disc())
    blank = bb.Cube.from_arrays(rising.data, velocity=rising.velocity[::-1], pixel_size=1, beam=4)
    np.testing.assert_allclose(disc().render(blank).data[::-1], rising.data, atol=1e-4 * rising.data.max())


def test_light_beyond_the_field_is_smeared_in():
    whole = observe(disc())
    part = whole.cutout(slice(5, 20), slice(10, 22), slice(14, 30))
    np.testing.assert_allclose(disc().render(part).data, part.data, atol=1e-4 * whole.data.max())


@pytest.mark.parametrize(("noise", "hanning", "across", "along"), [("white", False, 0, 0), ("beam", True, 0.84, 2 / 3)])
def test_mock_noise_is_as_asked(noise, hanning, across, along):
    data = observe(disc(density=0), WIDE, rms=2.0, noise=noise, hanning=hanning).data
    assert data.std() == pytest.approx(2, rel=0.04)
    assert np.mean(data[..., 1:] * data[..., :-1]) / data.var() == pytest.approx(across, abs=0.02)
    assert np.mean(data[1:] * data[:-1]) / data.var() == pytest.approx(along, abs=0.03)


def test_a_disc_pickles_and_holds_its_values_at_the_ring_centres():
    model = pickle.loads(pickle.dumps(disc(rings=3, ring_width=4, vrot=[50, 120, 110])))
    np.testing.assert_allclose(model.at("vrot", [2, 6, 10]), [50, 120, 110])


@pytest.mark.parametrize(
    "changes", [{"inc": 91}, {"vdisp": -1}, {"vrot": [1, 2]}, {"layer": "fluffy"}, {"rings": 10**6}]
)
def test_an_impossible_disc_is_refused(changes):
    with pytest.raises(bb.OptionError, match=next(iter(changes))):
        disc(**changes)


@pytest.mark.parametrize("name", ["ifu_clean", "alma_clean"])
def test_independent_mocks_are_reproduced_to_their_cloud_noise(shared_data, name):
    truth = json.loads((shared_data / "mock" / "truth.json").read_text())[name]
    cube = bb.Cube.read(shared_data / "mock" / f"{name}.fits", lsf_sigma=truth["lsf_sigma"])
    model = bb.Disc(
        rings=60,
        ring_width=truth["rmax"] / 60,
        vrot=lambda radius: 2 / np.pi * truth["v0"] * np.arctan(radius / truth["rt"]),
        density=lambda radius: np.exp(-radius / truth["rd"]),
        vdisp=truth["sigma"],
        **{key: truth[key] for key in ("x0", "y0", "vsys", "inc", "pa")},
    ).render(cube)
    residual = cube.data - model.data * cube.data.sum() / model.data.sum()
    assert residual.std() < 5e-4 * cube.data.max()
    assert np.abs(residual).max() < 0.01 * cube.data.max()
