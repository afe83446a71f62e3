import csv

import numpy as np
import pytest

import msi_dask as md
from msi_dask.io.atomic import replacing
from msi_dask.io.tables import read_text, write_csv

MZ = [741.531, 798.541, 1296.685]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "peaks.csv").write_bytes(text.encode(encoding))
        return md.read_peaks(tmp_path / "peaks.csv")

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_decodes_what_editors_save(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes("µm = 5\r\nà\rb\n".encode(encoding))
    assert read_text(tmp_path / "a.txt") == "µm = 5\nà\nb\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04abc", "Save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0abc", "not a text"),
        (None, "Cannot read"),
    ],
)
def test_names_what_is_not_text(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(md.InputError, match=message):
        read_text(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "741.531\n798.541\n1296.685",
        "1296,685\n\n741,531\n798,541\n",
        "741.531, 798.541, 1296.685\n",
        "My lipids\n741.531\n798.541\n1296.685\n",
        "# a comment\nm/z\n741,531\n798,541\n1.296,685\n",
        'MZ\n"741.531"\n 798.541 \n"1,296.685"\n',
        "Peaks, 2024;;\n;;\nNo.;m/z (Da);max\n1;741,531;5\n2;798,541;6\n3;1 296,685;7\n;;\n",
        "Masses\nid\tMass\n1\t7.41531E+02\n2\t798.541\n3\t1296.685\n",
        'sep=;\nmass;observed m/z;mz\n1;1;="741.531"\n2;2;798.541\n3;3;1296.685\n',
        'height,m/z\n5,"741,531"\n6,"798,541"\n7,"1296,685"\n',
        "mz   height\n741.531  5\n798.541  6\n1296.685 7\n",
        "SM 34:1;741,531\nPC 34:1;798,541\nangiotensin;1296,685\n",
        "Peak;Observed m/z;m/z error\n1;741.531;0.1\n2;798.541;0.1\n3;1296.685;0.2\n",
        "Mass;Ion (m/z)\n740.524;741.531\n797.534;798.541\n1295.678;1296.685\n",
        "Mass;Δ m/z\n741.531;0.1\n798.541;0.1\n1296.685;0.2\n",
        "741.531,SM\n798.541,PC\n1296.685,angiotensin I\n",
    ],
)
def test_peak_lists_as_people_save_them(read, text):
    assert read(text.replace("\n", "\r\n"), "utf-16").mz.values.tolist() == MZ


def test_windows_names_and_repeats(read):
    with pytest.warns(md.MsiWarning, match="line 4"), pytest.warns(match="Windows-1252"):
        peaks = read("Name;m/z;left;right\nb;9,5;9,4;9,6\n'=é;7,25;7;8\nc;9,5;9;10\n", "cp1252")
    assert peaks["name"].values.tolist() == ["=é", "b"]
    np.testing.assert_array_equal(
        [peaks.left, peaks.mz, peaks.right], [[7, 9.4], [7.25, 9.5], [8, 9.6]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no m/z values"),
        ("m/z\n", "no m/z values"),
        ("m/z\n741.5\n79B.5\n", "line 3: the m/z '79B.5'"),
        ("74l.5\n798.5\n", "does not show"),
        ("741.5\nn/a\n798.5\n", "line 2"),
        ("m/z,name\n741.5,a\n,b\n", "line 3: the m/z is empty"),
        ("name,mz\na,741.5\nTotal,741.5\n", "line 3: a total"),
        ("m/z\n-5\n", "not a positive number"),
        ("m/z\n741.5\n798,5\n", "mixes decimal marks"),
        ("m/z,height\n741,531,5\n", "line 2: there are more values"),
        ("m/z\n741\n1,296\n", "decimal or a thousands mark"),
        ("m/z\n741.531\n1.296.685\n", "line 3: 1.296.685 has thousands marks"),
        ("m/z\n741,53\n1,296,685\n", "line 3: 1,296,685 has thousands marks"),
        ("Peak;Observed m/z;Expected m/z\n1;741.5;741.6\n2;798.5;798.6\n", "does not show which"),
        ("1;741.531\n2;798.541\n", "does not show which"),
        ("1,741.531\n2,798.541\n3,1296.685\n", "does not show which"),
        ("741.531 5\n798.541 6\n", "does not show which"),
    ],
)
def test_doubtful_lists_name_the_cause(read, text, message):
    with pytest.raises(md.InputError, match=message):
        read(text)


def test_written_text_stays_text(tmp_path):
    texts = ["=1+1", " @x", "-a", "\tb", 'say "é",\nok']
    write_csv(tmp_path / "a.csv", {"+name": texts, "value": np.float32([-0.1, np.nan, 1, 2, 3])})
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'+name", "'=1+1", "' @x", "'-a", "'\tb", texts[-1])
    assert values[1:3] == ("-0.1", "")


def test_a_failed_write_replaces_nothing(tmp_path):
    (tmp_path / "a.png").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "a.png") as temporary:
        temporary.write_text("half")
        temporary.write_text(str(1 / 0))
    assert temporary.suffix == ".png"
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
