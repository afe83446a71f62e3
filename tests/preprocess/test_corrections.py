import numpy as np
import pytest

import msi_dask as md
from tests import cubes
from tests.contract import contract
from tests.preprocess.rows import apply, case, peaks

MZ = np.linspace(20, 35, 6000) ** 2
REFERENCES = np.array([430.0, 560, 720, 900, 1180])
OTHERS = np.array([480.0, 650, 810, 1050])

TestContract = contract(
    clip=case(md.clip, minimum=15),
    dead_time=case(md.correct_dead_time, extractions=2000, dead_time=4),
    recalibrate=case(md.recalibrate, references=[503.1, 507.6, 512.1, 516.6, 521.1]),
)


def test_clip():
    np.testing.assert_array_equal(apply(md.clip, [-2.0, 0, 3]), [[0, 0, 3]])


def test_dead_time_correction_undoes_a_simulated_detector():
    rng, pulses, dead = np.random.default_rng(0), 200_000, 6
    rates = peaks([20, 45], 5, [0.3, 0.02], np.arange(60))
    counts, blind_until = np.zeros(60), np.full(pulses, -1)
    for i, rate in enumerate(rates):
        hit = (rng.poisson(rate, pulses) > 0) & (blind_until < i)
        counts[i], blind_until[hit] = hit.sum(), i + dead
    result = apply(md.correct_dead_time, counts, extractions=pulses, dead_time=dead)[0]
    assert counts.sum() < 0.6 * pulses * rates.sum()
    assert result.sum() == pytest.approx(pulses * rates.sum(), rel=0.01)
    np.testing.assert_allclose(result / pulses, rates, atol=0.006)
    assert (result >= counts).all()


def test_dead_time_correction_vanishes_at_low_rates_and_is_finite_at_saturation():
    counts = np.array([0.0, 3, -1, 10])
    result = apply(md.correct_dead_time, counts, extractions=10**8, dead_time=9)
    np.testing.assert_allclose(result[0], counts, rtol=1e-6)
    with pytest.warns(md.MsiWarning, match="lower bound"):
        result = apply(md.correct_dead_time, counts, extractions=10, dead_time=0)
    np.testing.assert_allclose(result[0], [0, -10 * np.log(0.7), -1, 10 * np.log(21)])
    with pytest.raises(md.InputError, match="dead_time=0"):
        md.correct_dead_time(cubes.table(), extractions=10, dead_time=3)


def drifted(drift, missing=0, n=30):
    """Spectra whose peaks lie at ``drift(m/z, u, v)``, for random u and v from −1 to 1."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(n):
        masses = np.concatenate([rng.permutation(REFERENCES)[missing:], OTHERS])
        at = np.interp(drift(masses, *rng.uniform(-1, 1, 2)), MZ, np.arange(len(MZ)))
        rows.append(peaks(at, 6, 100, np.arange(len(MZ))))
    return np.array(rows) + 5 + rng.normal(0, 0.5, (n, len(MZ)))


def error_of(rows):
    """The RMS error of the peaks that are not references, by a parabola through each apex."""
    errors = []
    for centre in np.interp(OTHERS, MZ, np.arange(len(MZ))):
        start = int(centre) - 30
        apex = start + rows[:, start : start + 60].argmax(axis=1)
        a, b, c = (np.log(rows[np.arange(len(rows)), apex + k]) for k in (-2, 0, 2))
        errors.append(apex + (a - c) / (a - 2 * b + c) - centre)
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("drift", "options"),
    [
        (lambda m, u, v: m * (1 + 1e-3 * u), {"degree": 0}),
        (lambda m, u, v: (np.sqrt(m) * (1 + 4e-4 * u) + 0.01 * v) ** 2, {"degree": 1}),
        (lambda m, u, v: m * (1 + 6e-4 * u) + 0.4 * v, {}),
        (lambda m, u, v: m * (1 + 6e-4 * u + 1e-6 * v * (m - 800)), {"ppm": 3000}),
    ],
)
@pytest.mark.parametrize("missing", [0, 1])
def test_recalibration_cuts_a_planted_drift_tenfold(drift, options, missing):
    rows = drifted(drift, missing)
    result = apply(md.recalibrate, rows, REFERENCES, mz=MZ, **options)
    assert error_of(result) < error_of(rows) / 10
    np.testing.assert_allclose(result.sum(axis=1), rows.sum(axis=1), rtol=0.01)


def test_a_wrong_peak_does_not_drag_the_others():
    rows = drifted(lambda m, u, v: m * (1 + 8e-4 * u), n=8)
    rows += peaks(np.searchsorted(MZ, 720) + 14, 6, 300, np.arange(len(MZ)))
    result = apply(md.recalibrate, rows, REFERENCES, mz=MZ, ppm=4500, degree=1)
    assert error_of(result) < error_of(rows) / 10


def test_spectra_without_references_stay_as_they_are():
    rows = np.random.default_rng(0).normal(5, 1, (20, len(MZ)))
    rows[0] = 0
    with pytest.warns(md.MsiWarning, match="none of the reference masses"):
        np.testing.assert_allclose(apply(md.recalibrate, rows, REFERENCES, mz=MZ), rows)


def test_recalibration_checks_its_references(tmp_path):
    cube = cubes.spectra()
    with pytest.raises(md.InputError, match="No reference lies within"):
        md.recalibrate(cube, [100])
    with pytest.raises(md.InputError, match="Raise ppm"):
        md.recalibrate(cube, [503], ppm=5)
    with pytest.warns(md.MsiWarning, match="900 lie outside"):
        expected = md.recalibrate(cube, [503.1, 900])
    (tmp_path / "masses.csv").write_text("mz\n503.1\n")
    np.testing.assert_array_equal(md.recalibrate(cube, tmp_path / "masses.csv"), expected)
    with pytest.warns(md.MsiWarning, match="centroided"):
        assert md.recalibrate(cubes.table(), [103]).identical(cubes.table())
