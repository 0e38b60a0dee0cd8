import csv

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchsar as ts
from torchsar.io.tables import read_table

SPELLINGS = [
    b"1.5,-2\n3,4.25\n",
    b"\xef\xbb\xbfx,y\r\n1.5,-2\r\n,\r\n3,4.25\r\n",
    "Scatterers, café\nName;Y (m);X (m)\nA;-2;1,5\nB;4,25;3\n".encode("cp1252"),
    "x\ty\n1,5\t−2\n3\t4,25".encode("utf-16"),
    b'sep=,\n"x","y"\n"1,5","-2"\n"3","4,25"\n',
    b"# x y\n 1.5  -2\n 3 4.25e0\n",
]


@pytest.mark.parametrize("content", SPELLINGS)
def test_spellings(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_table(tmp_path / "a.csv", ("x", "y"), 2) == [[1.5, -2], [3, 4.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "empty"),
        ("x,y\n1,2\n3,oops\n", "line 3, column 2: 'oops'"),
        ("1,nan\n3,4\n", "line 1, column 2"),
        ("x,y\n#N/A,2\n3,4\n", "line 2, column 1"),
        ("1,5,2,5\n", "4 columns"),
        ("x,y\n1,5,2,5\n", "decimal commas"),
        ("1,2\n1,5,2,5\n", "more cells"),
        ('x,y\n"1,250",2\n', "decimals or thousands"),
        ("x,y\npx,px\n1,2\n", "'px' is no length"),
        ("x (deg),y (deg)\n1,2\n", "'deg' is no length"),
        ("x;y\n1.250;2\n", "decimals or thousands"),
        (",0,1\n0,1.5,-2\n", "names other columns"),
        ("row,col\n3,4\n", "names other columns"),
        ("x,y,x\n1,2,3\n", "two of its columns"),
    ],
)
def test_faults(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ts.InputError, match=message):
        read_table(tmp_path / "a.csv", ("x", "y"), 2)


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Summe", "Average"])
def test_a_spreadsheets_total_is_no_place(tmp_path, label):
    (tmp_path / "a.csv").write_text(f"name,x,y\nSumac,1.5,-2\nB,3,4.25\n{label},4.5,2.25\n")
    assert read_table(tmp_path / "a.csv", ("x", "y"), 2) == [[1.5, -2], [3, 4.25]]


@pytest.mark.parametrize(
    "content",
    [
        "x (cm),y (cm)\n150,-200\n300,425\n",
        "y_mm;x_mm\n-2000;1500\n4250;3000\n",
        "id;y;x\n-;[mm];[centimeters]\nA;-2.000,0;150\nB;4.250;300\n",
        "# units: cm\nnorth,east\n-200,150\n425,300\n",
        "cm,cm\n150,-200\n300,425\n",
        "id,x,y\nA,1.5,-2\nB,3,4.25\n,4.5,2.25\n",
    ],
)
def test_units_in_the_header_and_a_total_with_no_label(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_table(tmp_path / "a.csv", ("x", "y"), 2) == [pytest.approx([1.5, -2]), pytest.approx([3, 4.25])]


def test_latitudes_are_no_metres(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon\n50.1,8.7\n")
    with pytest.raises(ts.InputError, match="geographic"):
        read_table(tmp_path / "a.csv", ("x", "y"), 2)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(
    rows=st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 2), min_size=1, max_size=3),
    decimals=st.integers(0, 4),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("'", "."), ("\u202f", ",")]),
    separator=st.sampled_from(",;\t"),
    order=st.sampled_from([1, -1]),
    units=st.sampled_from([[], [["m", "m"]]]),
)
def test_a_table_in_any_locale_is_read_right_or_refused(tmp_path, rows, decimals, marks, separator, order, units):
    values = [[each / 10**decimals for each in row] for row in rows]
    cells = [[f"{each:,.{decimals}f}".translate({44: marks[0], 46: marks[1]}) for each in row] for row in values]
    with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator).writerows(row[::order] for row in [["x", "y"], *units, *cells])
    try:
        found = read_table(tmp_path / "a.csv", "xy", 2)
    except ts.InputError as error:
        assert "decimals or thousands" in str(error)
    else:  # a lone point before three digits is a decimal one, unless the table shows otherwise
        assert found == values or ((marks[0], decimals) == (".", 0) and separator != ";")
