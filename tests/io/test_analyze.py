import struct

import numpy as np
import pytest

import msi_dask as md

CODES = {"u1": 2, "i2": 4, "i4": 8, "f4": 16, "f8": 64}


def write(folder, dtype="i2", order="<", channels=4):
    values = (np.arange(6 * channels) % 251).reshape(1, 2, 3, channels)
    header = bytearray(348)
    struct.pack_into(f"{order}i", header, 0, 348)
    struct.pack_into(f"{order}5H", header, 40, 4, channels % 2**16, 3, 2, 1)
    struct.pack_into(f"{order}h", header, 70, CODES[dtype])
    struct.pack_into(f"{order}3f", header, 80, 1, 0.05, 0.1)
    (folder / "a.hdr").write_bytes(header)
    values.astype(order + dtype).tofile(folder / "a.IMG")
    (100 + np.arange(channels) / 4).astype(f"{order}f4").tofile(folder / "a.t2m")
    return values


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", CODES)
def test_number_types_and_byte_orders(tmp_path, dtype, order):
    values = write(tmp_path, dtype, order)
    cube = md.open(tmp_path / "a.hdr")
    np.testing.assert_array_equal(cube, values)
    assert cube.mz.values.tolist() == [100, 100.25, 100.5, 100.75]
    assert cube.attrs["pixel_size"] == {"x": 50, "y": 100}


@pytest.mark.parametrize("channels", [40_000, 70_000])
def test_more_channels_than_the_header_can_count(tmp_path, channels):
    values = write(tmp_path, channels=channels)
    np.testing.assert_array_equal(md.open(tmp_path / "a.t2m"), values)


def test_refusals(tmp_path):
    for name, content, cause in (
        ("a.IMG", bytes(40), "20 of the 24 values"),
        ("a.hdr", b"ENVI\n" * 90, "not an Analyze"),
        ("a.t2m", None, "a.t2m is missing"),
    ):
        write(tmp_path)
        (tmp_path / name).unlink() if content is None else (tmp_path / name).write_bytes(content)
        with pytest.raises(md.InputError, match=cause):
            md.open(tmp_path / "a.hdr")


def test_a_real_file_whose_parts_are_too_long(data_dir):
    path = data_dir / "writers/analyze75/Analyze75.hdr"
    cube = md.open(path)
    values = np.fromfile(path.with_suffix(".img"), "<i2", 9 * 3672)
    np.testing.assert_array_equal(cube[0], values.reshape(3, 3, 3672))
    np.testing.assert_array_equal(cube.mz, np.fromfile(path.with_suffix(".t2m"), "<f4", 3672))
    assert "longer than the header says" in md.info(path)["repairs"][0]
