"""Reading and reducing visibilities. The data are direct Fourier sums, or real files."""

import sys
import tarfile
import warnings

import numpy as np
import pytest
from visibility_mocks import (
    ALMA,
    ARCSEC,
    LIGHT_SPEED,
    LINE,
    MJD,
    baselines,
    channel_frequencies,
    complex_noise,
    fourier_sum,
    write_measurement_set,
    write_uvfits,
)

import bayes_barolo as bb
from bayes_barolo.data.visibilities.doppler import to_lsrk
from bayes_barolo.data.visibilities.pointings import axes_at

U, V = baselines(np.random.default_rng(1), antennas=14, times=5)
FREQUENCIES = channel_frequencies(32)
pytestmark = pytest.mark.filterwarnings("ignore:.*too little noise")  # some of the sums have none
CII = {"redshift": 4.5, "line": "CII", "size": 3.0}
BARE = CII | {"continuum": False}
PRIMARY = 1.13 * LIGHT_SPEED / LINE / 12 / ARCSEC


def point(east=0.5, north=0.3, frequencies=FREQUENCIES, noise=1e-4, seed=0, u=U, v=V):
    """A point source of 1 Jy km/s at +45 km/s, with a dispersion of 40 km/s."""
    data = fourier_sum(u, v, frequencies, [east], [north], 45.0, 40.0, 1.0)
    data += noise * complex_noise(np.random.default_rng(seed), data.shape)
    return {"u": u, "v": v, "frequencies": frequencies, "data": data}


def measured(vis):
    """The place, flux, velocity and dispersion of the brightest pixel."""
    y, x = np.unravel_index(np.nansum(vis.data, 0).argmax(), vis.shape[1:])
    near = np.abs(vis.velocity - 45) < 200
    spectrum, velocity = vis.data[near, y, x] / vis.primary_beam(x, y), vis.velocity[near]
    mean = np.average(velocity, weights=spectrum)
    kernel = np.array(vis.spectral_response)
    smoothing = (kernel @ (np.arange(len(kernel)) - len(kernel) // 2) ** 2 + 1 / 12) * vis.channel_width**2
    vdisp = np.sqrt(np.average((velocity - mean) ** 2, weights=spectrum) - smoothing)
    return vis.pixel_to_sky(x, y), spectrum.sum() * vis.channel_width, mean, vdisp


def assert_is_the_point(vis, east=0.5, north=0.3, about=(150.0, 2.0), flux=1.0):
    (ra, dec), found, velocity, vdisp = measured(vis)
    offsets = 3600 * (ra - about[0]) * np.cos(np.radians(dec)), 3600 * (dec - about[1])
    assert offsets == pytest.approx((east, north), abs=0.51 * vis.pixel_size)
    assert 0.88 * flux < found < 1.01 * flux  # the source may lie between pixels
    assert (velocity, vdisp) == pytest.approx((45, 40), abs=0.4)


def test_the_dirty_cube_and_beam_are_the_direct_sums():
    arrays, weights = point(noise=3e-3), np.random.default_rng(0).uniform(1, 4, len(U))
    vis = bb.Visibilities(**arrays, weights=weights, **BARE)
    middle, half = vis.shape[1] // 2, len(vis.dirty_beam) // 2
    for dx, dy in ((0, 0), (-7, 4), (11, -15)):
        delay = np.outer(dy * V - dx * U, FREQUENCIES.mean()) * vis.pixel_size * ARCSEC / LIGHT_SPEED
        fringes = np.exp(2j * np.pi * delay)
        expected = np.average((arrays["data"] * fringes).real, axis=0, weights=weights)
        assert vis.data[:, middle + dy, middle + dx] == pytest.approx(expected, abs=1e-6)
        assert vis.dirty_beam[half + dy, half + dx] == pytest.approx(
            np.average(fringes.real[:, 0], weights=weights), abs=1e-5
        )
    assert_is_the_point(bb.Visibilities(**point(), **BARE), about=(180, 0))


def test_the_noise_is_measured_beside_a_bright_source():
    rng, arrays = np.random.default_rng(2), point(east=0.1, north=0, noise=0)
    white = complex_noise(rng, (len(U), len(FREQUENCIES) + 2))
    noise = 1e-3 * (white[:, :-2] + 2 * white[:, 1:-1] + white[:, 2:]) / np.sqrt(6)
    far_continuum = 0.05 * np.exp(2j * np.pi * U / 17)[:, None]
    vis = bb.Visibilities(**arrays | {"data": arrays["data"] + far_continuum + noise}, weights=7.0, **BARE)
    assert vis.rms == pytest.approx(1e-3 / np.sqrt(len(U)), rel=0.04)
    assert vis.noise_correlation == pytest.approx((1, 2 / 3, 1 / 6), abs=0.04)
    assert vis.spectral_response == pytest.approx((0.25, 0.5, 0.25), abs=0.06)


def test_a_noisy_channel_is_weighted_down_though_the_weights_do_not_say_so():
    arrays = point(noise=0)
    noise = 1e-2 * complex_noise(np.random.default_rng(0), arrays["data"].shape) * np.where(np.arange(32) == 5, 3, 1)
    sigma = bb.Visibilities(**arrays | {"data": arrays["data"] + noise}, **BARE).channel_noise * np.sqrt(len(U))
    assert sigma[[5, 20]] == pytest.approx([0.03, 0.01], rel=0.1)


@pytest.mark.parametrize("slope", [0, 0.5])
def test_the_continuum_is_subtracted(slope):
    arrays = point()
    arrays["data"] += 0.02 * (1 + slope * np.linspace(-1, 1, 32)).astype(np.float32)  # brighter than the line
    vis = bb.Visibilities(**arrays, **CII)
    assert_is_the_point(vis, about=(180, 0))
    assert np.abs(vis.data[[0, -1]]).max() < 5 * vis.rms
    assert 1 / 32 < vis.continuum_variance < 1 / 8
    assert any(f"order {int(slope > 0)}" in note for note in vis.notes)


def test_the_continuum_is_subtracted_beside_a_line_that_nearly_fills_the_band():
    frequencies, speeds = channel_frequencies(24, 40), np.linspace(-230, 230, 9)
    data = fourier_sum(U, V, frequencies, speeds / 1000, 0 * speeds, speeds, 30.0, 0.3) + 0.002
    data += 3e-3 * complex_noise(np.random.default_rng(0), data.shape)
    vis = bb.Visibilities(u=U, v=V, frequencies=frequencies, data=data, **CII)
    whole = bb.Visibilities(u=U, v=V, frequencies=frequencies, data=data, **BARE)
    assert (whole.data - vis.data).max() == pytest.approx(0.002, rel=0.1)


def test_channels_with_other_flags_get_the_same_beam_or_are_blanked():
    arrays, long = point(east=0, north=0), np.hypot(U, V) > 250
    arrays["data"] = np.repeat(np.exp(-((np.hypot(U, V) / 200) ** 2))[:, None], 32, axis=1) + arrays["data"] * 0.01
    arrays["data"][long & (np.arange(len(U)) % 3 == 0), 3] = np.nan
    arrays["data"][long, 7] = np.nan
    with pytest.warns(bb.AssumptionWarning, match="1 of 32 channels"):
        vis = bb.Visibilities(**arrays, **BARE)
    assert np.isnan(vis.data[7]).all()
    assert vis.data[3].max() == pytest.approx(vis.data[2].max(), rel=0.01)  # as they came, 10% apart


def test_a_measurement_set_with_flags_a_calibrator_and_other_windows(tmp_path):
    pytest.importorskip("casacore")
    low, high = point(frequencies=FREQUENCIES[:19]), point(frequencies=FREQUENCIES[:13:-1], seed=1)
    flags = np.zeros((len(U), 19, 2), bool)
    flags[::3, :, 0] = True
    low |= {"data": np.where(flags, 99, low["data"][..., None]), "flags": flags, "weights": 1e3}
    bright = point() | {"data": np.ones((len(U), 32))}
    parts = [
        low,
        high,
        bright | {"field": 1, "intent": "CALIBRATE_PHASE#ON_SOURCE"},
        bright | {"intent": "CALIBRATE_ATMOSPHERE#HOT", "field": 1},
        bright | {"frequencies": channel_frequencies(32, 200)},
        bright | {"frequencies": FREQUENCIES / 2},
    ]
    path = write_measurement_set(tmp_path / "a.ms", parts, [("galaxy", 150.0, 2.0), ("quasar", 152.0, 3.0)])
    before = {one: one.stat().st_mtime_ns for one in tmp_path.rglob("table.[df]*")}
    vis = bb.Visibilities.read(path, **CII)
    assert (vis.name, vis.shape[0]) == ("galaxy", 32)
    assert_is_the_point(vis, flux=1.003)
    assert vis.channel_noise[[16, 30]] * np.sqrt(len(U)) == pytest.approx([0.67e-4, 1e-4], rel=0.12)
    assert bb.Visibilities.read(path, field="quasar", spw=2, **BARE).data.max() == pytest.approx(1, rel=1e-3)
    assert before == {one: one.stat().st_mtime_ns for one in before}
    for options, message in (
        ({"field": "galaxi"}, r"Choose from 0 \(galaxy\), 1 \(quasar\)"),
        ({"field": "0,1"}, "several pointings"),
        ({"spw": 9}, "Choose from 0, 1, 4, 5"),
        ({"column": "corrected"}, "no column CORRECTED.* DATA"),
        ({"redshift": 4.2}, "365.488 GHz, outside the band: the data cover 34"),
        ({"centre": (150.0, 2.01)}, "outside the primary beam: 36 arcsec"),
    ):
        with pytest.raises(bb.BaroloError, match=message):
            bb.Visibilities.read(path, **CII | options)


def test_topocentric_files_half_a_year_apart_are_combined(tmp_path):
    pytest.importorskip("casacore")
    for k, (time, noise) in enumerate([(MJD + 90, 1e-4), (MJD + 270, 2e-4)]):
        (factor,) = to_lsrk("TOPO", axes_at(150, 2)[2], ALMA, np.array([time]))
        part = point(frequencies=channel_frequencies(64, 15) * factor, noise=noise, seed=k)
        part |= {"frequencies": part["frequencies"] / factor, "time": time}
        write_measurement_set(tmp_path / f"day{k}.ms", [part], frame="TOPO")
    vis = bb.Visibilities.read(tmp_path / "day*.ms", channel_width=30, **BARE)
    assert_is_the_point(vis)
    assert vis.channel_width == pytest.approx(30, rel=1e-3)
    assert vis.data[2:8].std() == pytest.approx(vis.rms, rel=0.15)
    assert vis.rms == pytest.approx(1e-4 / np.sqrt(2 * 1.25 * len(U)), rel=0.1)


def test_the_doppler_factor_is_astropys():
    """Its heliocentric `radial_velocity_correction` and its LSRK frame give these, but take seconds to load."""
    factors = to_lsrk("TOPO", axes_at(40, -25)[2], ALMA, np.array([58000.1, 58000.4, 58130.9]))
    assert (1 - factors) * LIGHT_SPEED / 1e3 == pytest.approx([2.796, 2.194, -37.573], abs=0.03)


def test_a_mosaic_is_put_on_one_scale_at_the_galaxy(tmp_path):
    pytest.importorskip("casacore")
    fields, parts = [("galaxy", 150.0, 2.0 + north / 3600) for north in (-PRIMARY / 2, PRIMARY / 2, 60)], []
    for k, sign in enumerate((1, -1, 0)):  # the galaxy is at the half-power point of two, and outside the third
        parts.append(point(east=0, north=sign * PRIMARY / 2, seed=k, noise=3e-5))
        parts[-1] |= {"data": parts[-1]["data"] * (0.5 if sign else 9), "field": k}
    path = write_measurement_set(tmp_path / "mosaic.ms", parts, fields)
    with pytest.raises(bb.OptionError, match="for a mosaic, give the galaxy's position"):
        bb.Visibilities.read(path, **CII)
    vis = bb.Visibilities.read(path, centre=("10:00:00", "+2:00:00"), **BARE)
    assert_is_the_point(vis, 0, 0)
    assert measured(vis)[1] == pytest.approx(1, abs=0.005)
    assert vis.rms == pytest.approx(3e-5 / np.sqrt(2 * len(U)), rel=0.1)


def test_corrected_data_that_were_phase_shifted_keep_their_primary_beam(tmp_path):
    tables = pytest.importorskip("casacore.tables")
    path = write_measurement_set(tmp_path / "a.ms", [point(east=0, north=0)])
    with tables.table(path, readonly=False, ack=False) as main:
        main.addcols(tables.makecoldesc("CORRECTED_DATA", main.getcoldesc("DATA")))
        main.putcol("CORRECTED_DATA", 0.5 * main.getcol("DATA"))
    with tables.table(f"{path}/FIELD", readonly=False, ack=False) as fields:
        fields.putcell("REFERENCE_DIR", 0, np.radians([[150.0, 2.0 + PRIMARY / 7200]]))
    assert measured(bb.Visibilities.read(path, **BARE))[1] == pytest.approx(1, abs=0.005)
    assert measured(bb.Visibilities.read(path, column="data", **BARE))[1] == pytest.approx(2, abs=0.01)


def test_uvfits_with_two_ifs_and_flags(tmp_path):
    arrays, weights = point(), np.where(np.arange(len(U)) % 7, 2.0, -2.0)[:, None]
    arrays["data"][::7] = 50
    path = write_uvfits(tmp_path / "a.uvfits", **arrays, weights=weights, windows=2, SPECSYS="LSRK")
    assert_is_the_point(bb.Visibilities.read(path, **CII), flux=1.003)
    # As AIPS writes it: sky frequencies, and the LSR velocity that one channel was held at.
    held = {"VELREF": 257, "RESTFREQ": LINE, "ALTRPIX": 1.0, "ALTRVAL": LIGHT_SPEED * (1 - FREQUENCIES[0] / LINE)}
    aips = write_uvfits(tmp_path / "b.uvfits", **point() | {"frequencies": FREQUENCIES * 1.0001}, **held)
    assert_is_the_point(bb.Visibilities.read(aips, **CII), flux=1.003)
    (tmp_path / "cut.uvfits").write_bytes((tmp_path / "a.uvfits").read_bytes()[:20000])
    for source, message in (
        (tmp_path / "cut.uvfits", "cut short"),
        ([path, path], "named twice"),
        (tmp_path / "none.ms", "does not exist"),
        (__file__, "neither a measurement set nor"),
    ):
        with pytest.raises(bb.BaroloError, match=message):
            bb.Visibilities.read(source, **CII)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": 0.0}, "Every visibility round the line is flagged"),
        ({"redshift": 4.0}, "outside the band"),
        ({"line": None}, r"No line is named.* 344.999 to 346.105 GHz"),
        ({"frequencies": FREQUENCIES / 1e9}, "must be in Hz"),
        ({"data": point()["data"].T}, r"data \(rows, channels\)"),
        ({"data": point()["data"].real}, "must be complex"),
        ({"weights": np.ones(3)}, "weights have shape"),
        ({"v": None}, "needs v"),
        ({"beam": 0.3}, "has no 'beam'"),
        ({"centre": (150, 2)}, "phase_centre"),
        ({"size": 500}, "must be between"),
        ({"u": U * LINE / LIGHT_SPEED, "v": V * LINE / LIGHT_SPEED * 100}, "in metres"),
        ({"u": np.r_[U, -U], "v": np.r_[V, -V], "data": np.r_[point()["data"], point()["data"].conj()]}, "twice"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(bb.BaroloError, match=message):
        bb.Visibilities(**point() | CII | change)


def test_baselines_in_wavelengths_are_doubted():
    with pytest.warns(bb.AssumptionWarning, match="in metres"):
        bb.Visibilities(**point() | {"u": U * 1e3, "v": V * 1e3}, **CII | {"size": 0.003})


def test_the_extra_is_named_if_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(bb.CubeError, match=r"pip install 'bayes-barolo\[visibilities\]'"):
        bb.Visibilities(**point(), **CII)


def test_it_is_saved_whole_and_cut_like_a_cube():
    vis = bb.Visibilities(**point(), primary_beam=8.0, **CII)
    again = bb.Cube.from_hdulist(vis.to_hdulist())
    for name, value in vis._fields.items():
        assert np.array_equal(value, getattr(again, name)), name
    part = vis.cutout(slice(4, 20), slice(5, 30), slice(2, 28))
    assert np.array_equal(part.channel_noise, vis.channel_noise[4:20])
    assert part.primary_beam(8, 9) == vis.primary_beam(8, 9) < 0.95


def test_the_jet_of_m87_points_west_north_west(shared_data):
    vis = bb.Visibilities.read(shared_data / "visibilities/mojave.uvfits", rest="8.108 GHz", continuum=False, size=0.04)
    image = vis.restored().data.mean(0)
    east, north = vis._offsets(*np.indices(image.shape)[::-1])
    jet = (np.hypot(east, north) > 0.005) & (image > 0.01 * image.max())
    assert np.degrees(np.arctan2(east[jet] @ image[jet], north[jet] @ image[jet])) % 360 == pytest.approx(290, abs=8)


def test_real_measurement_sets(shared_data, tmp_path):
    pytest.importorskip("casacore")
    for archive in (shared_data / "visibilities").glob("*.ms.tar.gz"):
        with tarfile.open(archive) as packed:
            packed.extractall(tmp_path, filter="data")
    with warnings.catch_warnings(action="error", category=bb.BaroloWarning):
        alma = bb.Visibilities.read(tmp_path / "X5707*.ms", rest="111.46 GHz", continuum=False)
        vla = bb.Visibilities.read(tmp_path / "day2*.ms", rest="36.308 GHz", continuum=False, size=26)
    assert alma.name == "GAMA567624"
    assert any("correlation of 0.6" in note for note in alma.notes)  # ALMA's correlator Hanning-smooths
    assert vla.shape == (64, 49, 49)
    # WSClean 3.1, with natural weights and the same pixels, in mJy/beam. No mirror image of it has these values.
    assert 1e3 * vla.data.mean(0)[[11, 24, 29, 37, 19], [13, 24, 34, 17, 39]] == pytest.approx(
        [0.021, 0.036, 0.029, -0.051, -0.08], abs=0.002
    )
