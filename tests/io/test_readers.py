from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp

ROADS = "group,x1,y1,x2,y2,height,sigma_z0,emission\nStraße,0,0,100.5,0,1.5,2,0.001\nb,0,0,0,100,1,2,2e-3\n"
DECK = (
    "title\nGroup X_b Y_b\n---\nG1 0 0 1 0 100 1 5 2 3 1.0D-03 0 0 0 0 0 0 0\nG2 0 0 1 100 0 3 5 2 2 1 0 0 0 0 0 0 0\n"
)
WEATHER = "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness\n"
SFC = "40N 74W UA_ID: 1\n21 7 1 182 24 -9 0.2 -9 -9 -999 150 25 0.1 1 1 2.5 270 10 290 2 NAD\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="input.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


def test_units_in_a_header_and_rows_of_empty_cells(file):
    roads = jp.read_sources(file(ROADS.replace("group,x1", "Group, X1 (m)").replace("\nb", "\n,,,,,,,\nb")))
    assert roads.groups == ("Straße", "b")
    assert (list(roads.x2), list(roads.height), list(roads.emission)) == ([100.5, 0], [1.5, 1], [1e-3, 2e-3])


def test_links_of_zero_length_are_counted(file):
    with pytest.warns(jp.InputWarning, match="line 4: a link of zero length .* 2 such links"):
        assert len(jp.read_sources(file(ROADS + "b,5,5,5,5,1,2,1\n" * 2))) == 4


def test_a_row_of_totals_is_left_out_but_a_road_of_that_name_is_not(file):
    with pytest.warns(jp.InputWarning, match="line 4: this row adds up the others"):
        assert jp.read_sources(file(ROADS + "Total,0,0,100.5,100,2.5,4,0.003")).groups == ("Straße", "b")
    assert len(jp.read_sources(file(ROADS + "Somme,0,0,70,80,1,2,0.004"))) == 3


def test_full_width_forms_and_a_fence_of_markdown(file):
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in "(ft) 120.5").replace("\uff00", " ").split()
    receptors = jp.read_receptors(file(f"```csv\nname,x,y,z{wide[0]}\na,{wide[1]},40,10\n```\n"))
    assert (receptors.x, receptors.z) == (120.5, pytest.approx(3.048))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32", "cp1250", "gbk"])
def test_names_keep_their_letters_to_the_last_byte(encoding, file):
    name = {"cp1250": "\u0141\xf3d\u017a \xe9", "gbk": "\u5317\u4eac"}.get(encoding, "\xc3\u20ac \u5317 \xe9")
    path = file(("x,y,z,name\n" + "10,20,1,a\n" * 30_000 + f"10,20,1,{name}").encode(encoding))
    assert jp.read_receptors(path, encoding=None if "utf" in encoding else encoding).name[-1] == name


def test_a_windows_code_page_is_read_with_a_warning(file):
    with pytest.warns(jp.InputWarning, match="line 2: not UTF-8"):
        assert jp.read_sources(file(ROADS.encode("cp1252"))).groups[0] == "Straße"


@pytest.mark.parametrize("header_lines", [0, 1, 2, 3])
def test_a_deck_with_any_number_of_header_lines(header_lines, file):
    roads = jp.read_sources(file("\n".join(DECK.split("\n")[3 - header_lines :]), "s.txt"), lane_width=3.5)
    # An offset moves a link to the east, or to the north if it runs east-west.
    assert (list(roads.x1), list(roads.y1)) == ([5, 0], [0, 5])
    assert (list(roads.width), list(roads.height2), roads.emission[0]) == ([10.5, 7], [1, 3], 1e-3)


def test_points_and_named_receptors(file):
    assert isinstance(jp.read_sources(file("group,x,y,height,emission\ns,1,2,3,4\n")), jp.Points)
    receptors = jp.read_receptors(file("name,y,x,z\n007,4810000.25,652000.5,1.5\n"))
    assert receptors.name == ("007",)
    assert (receptors.x[0] + receptors.origin[0], receptors.y[0] + receptors.origin[1]) == (652000.5, 4810000.25)


def test_aermet_hour_24_ends_at_the_next_midnight(file):
    met = jp.read_met(file(SFC, "m.sfc"))
    assert (met.stamps[0].end, met.stamps[0].day) == (datetime(2021, 7, 2), datetime(2021, 7, 1))
    assert (met.mixing_height[0], met.obukhov_length[0], met.wind_direction[0]) == (150, 25, 270)


@pytest.mark.parametrize(
    "time",
    [
        *("2021-07-13T14:00", "13.07.2021 14:00", "7/13/2021 2:00 PM", "13 Jul 2021 14:00", "2021-07-13 14:00+02:00"),
        *("13-JUL-21 14h00", "July 13 2021 02:00:00pm", "2021/7/13 14:00:00.000 +0200", "13.07.2021 14:00 Uhr"),
        "7/13/2021 14:00 PM",
    ],
)
def test_spellings_of_a_time(time, file):
    assert jp.read_met(file(f"{WEATHER}{time},2,270,10,0.2,25,0.1\n")).stamps[0].end == datetime(2021, 7, 13, 14)


@pytest.mark.parametrize("time", ["2021-07-13T24:00:00", "13.07.2021 24:00", "7/14/2021 12:00 AM", "2021071324"])
def test_spellings_of_the_end_of_a_day(time, file):
    assert jp.read_met(file(f"{WEATHER}{time},2,270,10,0.2,25,0.1\n")).stamps[0].end == datetime(2021, 7, 14)


@pytest.mark.parametrize(
    "time", ["2021-13-07 14:00", "31 Jun 2021 14:00", "13.07.2021 24:00:30", "13.07.2021 9:75", "14:00"]
)
def test_a_time_that_does_not_exist_is_not_guessed(time, file):
    with pytest.raises(jp.InputError, match=r"line 2, column time: .* is no date and time"):
        jp.read_met(file(f"{WEATHER}{time},2,270,10,0.2,25,0.1\n"))


@pytest.mark.parametrize("day", ["2021-07-13", "13.07.2021"])
def test_the_end_of_a_period_is_no_offset_from_utc(day, file):
    rows = "".join(f"{day} 0{hour}:00-0{hour + 1}:00,2,270,10,0.2,25,0.1\n" for hour in (3, 4, 5))
    with pytest.raises(jp.InputError, match=r"line 2, column time: .*(second time of day|no date and time)"):
        jp.read_met(file(WEATHER + rows))


def test_a_repeated_hour_counts_once(file):
    with pytest.warns(jp.InputWarning, match="line 3: this repeats line 2"):
        assert len(jp.read_met(file(SFC + SFC.split("\n")[1], "m.sfc"))) == 1


@pytest.mark.parametrize(
    ("read", "name", "text", "message"),
    [
        (jp.read_sources, "r.csv", ROADS.replace("2e-3", "-1"), "line 3, column emission: '-1' is negative"),
        (jp.read_sources, "r.csv", ROADS.replace("100.5", "far"), "line 2, column x2: 'far' is no number"),
        (jp.read_sources, "r.csv", ROADS.replace("100.5", "(50)"), "'(50)' is no number. If it is negative, put"),
        (jp.read_sources, "r.csv", ROADS.replace("100.5", ""), "line 2, column x2: the number is missing"),
        (jp.read_sources, "r.csv", ROADS.replace("100.5", "nan"), "line 2, column x2"),
        (jp.read_sources, "r.csv", ROADS[:-10], "line 3, column height: 5 fields, but the header has 8"),
        (jp.read_sources, "r.csv", ROADS.replace("emission", "rate"), "line 1: the header lacks emission"),
        (jp.read_sources, "r.csv", ROADS.replace("x1", "x1 (kg)"), "column x1: 'kg' is no unit of x1"),
        (jp.read_sources, "s.txt", DECK.replace("G1 0 0", "G1 O 0"), "line 4, column x1: 'O' is no number"),
        (jp.read_sources, "s.txt", DECK[:-20], "line 5, column sigma_z0: 8 fields where 18 belong"),
        (jp.read_receptors, "r.txt", "x\n1 2 3\n4 5\n", "line 3, column z: 2 fields where 3 belong"),
        (jp.read_receptors, "r.csv", "", "the file is empty"),
        (jp.read_receptors, "r.csv", b"PK\x03\x04\xff", "no text file"),
        (jp.read_met, "m.sfc", SFC.replace("7 1 182", "2 30 182"), "line 2, column day"),
        (jp.read_met, "m.sfc", SFC[:-20], "line 2, column wind_direction: 16 fields where 20 belong"),
        (jp.read_met, "m.csv", WEATHER + "01/02/2024 10:00,2,270,10,0.2,25,0.1", "the day could be first or the month"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(read, name, text, message, file):
    with pytest.raises(jp.InputError) as raised:
        read(file(text, name))
    assert name in str(raised.value)
    assert message in str(raised.value)


@given(st.lists(st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7), st.floats(0, 100)), min_size=1, max_size=5))
def test_receptors_survive_a_round_trip(file, rows):
    receptors = jp.read_receptors(file("x,y,z\n" + "\n".join(",".join(map(repr, row)) for row in rows)), metres=True)
    read = np.c_[receptors.x + receptors.origin[0], receptors.y + receptors.origin[1], receptors.z]
    np.testing.assert_allclose(read, rows, rtol=0, atol=1e-8)


FIT = '{\n"format_version": 1,\n"constants": {\n"a": 0.5, "b_s": 2, "b_u": 2,\n"c": 1.8, "d_s": 1, "d_u": 5}}'


def test_constants_by_name_and_from_a_file(file):
    assert jp.load_model() == jp.load_model("venkatram2013") == jp.NearSurface(0.57, 3, 1.5, 1.6, 2.5, 1)
    assert jp.load_model(file(FIT, "fit.json")) == jp.NearSurface(0.5, 2, 2, 1.8, 1, 5)
    with pytest.raises(jp.InputError, match="belong to the model near-surface, not to earlier"):
        jp.load_model("refit", model="earlier")
    with pytest.raises(jp.InputError, match="neither a file nor a set of constants"):
        jp.load_model("refitt")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.8", "-1.8", "line 5: c is '-1.8'"),
        ("1.8", "NaN", "line 5: c is 'NaN'"),
        ('"c": 1.8,', "", "line 3: the constants lack c"),
        ('"c"', '"e"', "line 5: near-surface has no constant 'e'"),
        ('"c"', '"a"', "'a' is given twice"),
        (": 1,\n", ": 3,\n", "line 2: this format is unknown"),
        (": 1,\n", ': "1",\n', "line 2: the version is no number"),
        ("}}", "", "line 5: this is not valid JSON"),
    ],
)
def test_faults_in_a_fit_file(old, new, message, file):
    with pytest.raises(jp.InputError, match=message):
        jp.load_model(file(FIT.replace(old, new), "fit.json"))


@pytest.mark.parametrize("header", ["X Y Z", "X Y Height", "x y zflag", "X_coordinate Y_coordinate Z", "UTM x y z"])
def test_titles_above_the_receptors_of_a_deck(header, file):
    receptors = jp.read_receptors(file(f"{header}\n---\n300 40 1.5\n", "r.txt"))
    assert (receptors.x, receptors.y, receptors.z) == (300, 40, 1.5)


@pytest.mark.parametrize("text", ["Point X_coord Y_coord Z\n7 300 40 1.5", "Northing Easting Height\n40 300 1.5"])
def test_a_header_that_contradicts_the_order_of_a_deck_is_refused(text, file):
    with pytest.raises(jp.InputError, match="the first two fields are not x and y"):
        jp.read_receptors(file(text, "r.txt"))


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time (EDT)", "2021-07-13 15:00"),
        ("time (LST)", "2021-07-13 14:00"),
        ("time [Europe/Berlin]", "2021-07-13 21:00"),
        ("time,timezone", "2021-07-13 19:00,UTC"),
        ("time", "2021-07-13 15:00:02"),
        ("time", "1626202800"),
    ],
)
def test_a_zone_is_taken_wherever_it_is_stated(heading, cell, file):
    met = jp.read_met(file(f"{WEATHER.replace('time', heading)}{cell},2,270,10,0.2,25,0.1\n"), time_zone="US/Eastern")
    assert met.stamps[0].end == datetime(2021, 7, 13, 14)
