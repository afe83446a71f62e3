import logging

import numpy as np
import pytest

import msi_dask as md
from msi_dask.preprocess import width, windows
from tests import cubes
from tests.preprocess.rows import BINS, apply, noisy, peaks

CENTRES = np.arange(100, 2950, 140.3)


def width_of(rows):
    return width.peak_width(cubes.cube_of(np.atleast_2d(rows)[None, None])).compute()


@pytest.mark.parametrize("fwhm", [2.5, 6, 25])
@pytest.mark.parametrize(("pixels", "noise"), [(1, 0), (1, 0.1), (64, 1)])
def test_finds_the_width_over_baseline_and_noise(fwhm, pixels, noise):
    rng = np.random.default_rng(0)
    ground = 30 * np.exp(-BINS / 800) + peaks(600, 900, 20)
    spectrum = peaks(CENTRES, fwhm, rng.uniform(0.5, 3, len(CENTRES))) + ground
    rows = spectrum + rng.normal(0, noise, (pixels, len(BINS)))
    assert width_of(rows) == pytest.approx(fwhm, rel=0.1)


def test_is_not_misled_by_isotopes_spikes_or_empty_spectra():
    centres = (CENTRES[:, None] + 10 * np.arange(4)).ravel()
    rows = np.zeros((20, len(BINS)))
    rows[:3] = peaks(centres, 4, np.tile([1, 0.9, 0.6, 0.3], len(CENTRES)))
    rows[5, 1500] = 1e3
    assert width_of(rows) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("rows", [np.zeros(500), np.ones(1), np.arange(3.0), noisy(500)])
def test_spectra_without_peaks_have_a_stated_width(rows):
    assert width_of(rows) == 5


def test_follows_the_width_along_the_axis():
    truth = 4 * 5 ** (BINS / len(BINS))
    spectrum = peaks(CENTRES, truth[CENTRES.astype(int)], 100) + noisy(len(BINS))
    found = width.widths_along(spectrum, (20 + 0.01 * BINS) ** 2)
    np.testing.assert_allclose(found[100:2900], truth[100:2900], rtol=0.08)


@pytest.mark.parametrize(("name", "low", "high"), [("serum", 25, 40), ("morris", 12, 40)])
def test_reads_measured_and_shot_noise_spectra(unpack, name, low, high):
    cube = md.open(unpack(f"spectra/{name}"))
    for part in (cube, cube.isel(x=[0], y=[0])):
        assert low < width.peak_width(part).compute() < high
        assert width.peak_widths(part).compute().min() > low / 3


def test_default_windows_follow_the_width_and_are_logged(caplog):
    rows = peaks(CENTRES, 9.1, 100) + noisy((3, len(BINS)))
    fwhm = width_of(rows)
    smoothing, baseline = width.smoothing_window(fwhm), width.baseline_window(fwhm)
    assert smoothing == 9
    assert abs(baseline - 91) <= 4
    assert width.smoothing_window(1.2) == 5
    with caplog.at_level(logging.INFO, "msi_dask"):
        for stage, window in ((md.smooth, smoothing), (md.remove_baseline, baseline)):
            np.testing.assert_array_equal(apply(stage, rows), apply(stage, rows, window=window))
            assert f"window (bins): {window}" in caplog.text


@pytest.mark.parametrize(("window", "unit"), [(2.0, "mz"), (2000, "ppm")])
def test_a_window_in_mz_spans_that_much_of_an_uneven_axis(window, unit):
    mz = (20 + 0.005 * BINS) ** 2
    cube = cubes.cube_of(np.zeros((1, 1, 1, len(mz))), mz=mz)
    halves = windows.half_windows(cube, 10 * window, unit, windows.SMOOTHING)
    wanted = 10 * (window if unit == "mz" else window * 1e-6 * mz)
    np.testing.assert_allclose((2 * halves + 1) * np.gradient(mz), wanted, rtol=0.08)


@pytest.mark.parametrize(
    ("stage", "method"),
    [(md.smooth, "savitzky_golay"), (md.smooth, "mean"), (md.remove_baseline, "top_hat")],
)
def test_each_bin_gets_the_result_of_its_own_window(stage, method):
    mz, rows = (20 + 0.02 * BINS[:1000]) ** 2, noisy((2, 1000))
    cube = cubes.cube_of(rows[None, None], mz=mz)
    halves = windows.half_windows(cube, 12, "mz", windows.SMOOTHING)
    result = apply(stage, rows, mz=mz, method=method, window=12, unit="mz")
    assert len(set(halves)) > 3
    for half in set(halves):
        fixed = apply(stage, rows, method=method, window=2 * half + 1)
        np.testing.assert_allclose(result[:, halves == half], fixed[:, halves == half], atol=1e-5)


def test_windows_that_follow_the_width_treat_all_peaks_alike():
    truth = 5 * 6 ** (CENTRES / len(BINS))
    spectrum, apexes = peaks(CENTRES.round(), truth), CENTRES.round().astype(int)
    following = apply(md.smooth, spectrum, method="mean", window=1, unit="fwhm")[0, apexes]
    fixed = apply(md.smooth, spectrum, method="mean")[0, apexes]
    assert np.ptp(following) < 0.12 < 0.4 < np.ptp(fixed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0.3}, 'add unit="mz"'),
        ({"window": -5}, "at least 0"),
        ({"window": "9"}, "must be a number"),
        ({"unit": "mz"}, "needs a window"),
        ({"window": 5, "unit": "Da"}, "unit must be one of"),
        ({"window": 0.01, "unit": "mz"}, "narrower than 2 bins"),
    ],
)
def test_refuses_a_window_that_cannot_be_meant(options, message):
    with pytest.raises(md.InputError, match=message):
        md.remove_baseline(cubes.spectra(), **options)
