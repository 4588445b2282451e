import numpy as np
import pytest

from jumpset import InputError, read_table

SENSORS = "sensor,x,y,Heat\nKüche,0.25,0.5,1234.5\nB 2,0.75,0.125,-0.004\nC,1,0.3,21.75\n"
GERMAN = SENSORS.replace(",", ";").replace(".", ",")
POINTS, VALUES = [[0.25, 0.5], [0.75, 0.125], [1, 0.3]], [1234.5, -0.004, 21.75]
BARE = "0.25 0.5 1234.5\n0.75\t0.125  -4e-3\n1 0.3 21.75\n"


def read(content, folder, **options):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "t.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        SENSORS,
        SENSORS.upper().encode("utf-8-sig"),
        SENSORS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        GERMAN.encode("cp1252"),
        "sep=;\n" + GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u00a0234").replace("-", "\u2212"),
        '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
        SENSORS.replace("1234.5", '"1,234.5"'),
        "Plate A, run 3\nRate,100\n,,,\n" + SENSORS + "\nMeasured in May\n",
        "\n,,,\n".join(f",{line.replace(',', ',,')}," for line in SENSORS.splitlines()),
        SENSORS.replace("Heat\n", "Heat\n,m,m,°C\n"),
        SENSORS.replace("x,y,Heat", 'X [m],Y (m),"Heat\nin K"'),
        SENSORS.replace("sensor", "#").replace("Küche", "1").replace("B 2", "2"),
        SENSORS.replace("sensor", "Sensor #"),
        SENSORS.replace("sensor", "").replace("Küche", "0").replace("B 2", "1"),
        SENSORS.replace("\nC", "\nsensor,x,y,Heat\nC"),
        "Heat|y|x\n1234.5|0.5|0.25\n-0.004|0.125|0.75\n21.75|0.3|1 # checked",
        SENSORS.replace("\n", ",mean\n").replace("mean", "statistic", 1),
        BARE,
        BARE.replace("5\n", '5 # "\n').replace("1234", "1\u00a0234"),
        "# y is depth\n# x [m] y [m] heat [K]\n" + BARE,
        "Some sensors\n" + BARE.replace(".", ","),
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    table = read(content, tmp_path)
    assert (table.points.tolist(), table.values.tolist()) == (POINTS, VALUES)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("layout", ["%.18e", "%.4f", "%d"])
def test_what_numpy_writes_is_what_numpy_reads(separator, layout, tmp_path):
    numbers = np.random.default_rng(0).normal(size=(700, 4)) * [1, 10, 1e3, 1e6]
    path = tmp_path / "t.txt"
    np.savetxt(path, numbers, layout, separator, header=separator.join("uzyx"))
    expected, table = np.loadtxt(path, delimiter=separator), read_table(path)
    assert np.array_equal(np.column_stack([table.points, table["U"]]), expected[:, ::-1])


def test_letter_case_tells_columns_apart_only_where_it_must(tmp_path):
    table = read("t [s],T [K],Flux\n0,300,5\n1,310,6\n", tmp_path)
    assert [table[name][1] for name in ("t", "T", "flux", -1)] == [1, 310, 6, 6]


def test_the_decimal_mark_comes_from_other_numbers_or_from_the_caller(tmp_path):
    assert read("x;u\n0,5;1,250\n", tmp_path).values == [1.25]
    assert read("x;u\n0.5;1.250\n", tmp_path).values == [1.25]
    assert read("x;u\n1.000,5;1.250\n", tmp_path).values == [1250]
    assert read("x;u\n1;1.250\n", tmp_path, decimal=",").values == [1250]
    assert read("x;u\n1;1.250\n", tmp_path, decimal=".").values == [1.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,u\n", "holds no numbers"),
        (b"PK\x03\x04", "is a workbook"),
        ("x;u\n1;1.250\n", "Line 2 .* may mean 1250 or 1.25"),
        (GERMAN + "D;0;0;1.250", "Line 5 .* may mean 1250 or 1.25"),
        (SENSORS.replace("1234.5", "n/a"), "Line 2 .* Heat is 'n/a'"),
        (SENSORS.replace("1234.5", ""), "Line 2 .* Heat is empty"),
        (SENSORS.replace("21.75", "#DIV/0!"), "Line 4 .* Heat is '#DIV/0!'"),
        (SENSORS.replace("21.75", "21,75"), "Line 4 .* 5 fields"),
        (SENSORS + "Total,2,0.9,1256", "Line 5 .* 'Total'"),
        ("0.1,n/a,3\n0.2,0.3,4\n0.4,0.5,6\n", "Line 1 .* column 2 is 'n/a'"),
        ("x,u\n#N/A,1\n0.2,4\n0.4,6\n", "Line 2 .* x is '#N/A'"),
        (BARE + "0.1 0.2", "Line 4 .* 2 fields, not 3"),
        ("x,y,u,v\n0,0,1,2\n", "several columns of values"),
        ("x,x,u\n0,0,1\n", "2 columns 'x'"),
        ("east,north,u\n0,0,1\n", "no column 'x'. It has: 'east', 'north', 'u'"),
    ],
)
def test_what_is_unclear_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        table = read(content, tmp_path)
        np.column_stack([table.points, table.values])
