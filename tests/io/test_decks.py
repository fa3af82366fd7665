"""AERMOD's control file: what it gives, the forms in which it is saved, and what is refused."""

import re
import time

import numpy as np
import pytest

import jaxplume as jp
from jaxplume.io.aermod.deck import orders_of
from jaxplume.io.aermod.keywords import REFUSED
from jaxplume.physics.stamps import Calendar
from tests.support.decks import FULL, deck_numbers, write_full

FORMS = {
    "lower case": lambda text: re.sub(r"[A-Z][A-Z0-9]+", lambda word: word[0].lower(), text),
    "tabs": lambda text: re.sub("(?m)^ {12}", "\t\t", text).replace("   ", "\t").replace(" 1", "\t1"),
    "shifted": lambda text: "".join(f"  {line}" for line in text.splitlines(True)),
    "padded": lambda text: "".join(f"{line:132}\n\n" for line in text.splitlines()),
    "unindented": lambda text: re.sub("(?m)^   (?! )", "", text),
    "windows paths": lambda text: text.replace(" met.sfc", ' ".\\MET.SFC"').replace("homes.inc", ".\\Homes.INC"),
    "with more after it": lambda text: "NO ECHO\n" + text + "EV STARTING\nanything\n",
    "no background said": lambda text: text.replace("ALL BACKGROUND", "ALL BACKGROUND\n   SRCGROUP ALL nobackgrnd"),
    "exponents": lambda text: text.replace("1.0E-4", "1d-4").replace("0.002", "+.2E-2"),
}


@pytest.mark.parametrize("form", FORMS)
def test_editors_forms_give_the_same(form, tmp_path):
    clean = deck_numbers(path := write_full(tmp_path))
    path.write_text(FORMS[form](FULL["full.inp"]), "utf-8")
    np.testing.assert_array_equal(deck_numbers(path), clean)


def test_what_a_deck_gives(tmp_path):
    deck = jp.read_deck(write_full(tmp_path))
    sources, receptors = deck.sources, deck.receptors
    assert sources.group == ("ROADS", "ROADS", "others", "others")
    np.testing.assert_allclose(sources.emission, [12e-4, 0.002, 3 / 4, 3.5 / 4])
    np.testing.assert_allclose(sources.elevation, np.array([330, 0, 300, 300]) * 0.3048)
    # The link runs south, so east is to its left.
    assert (sources.barrier_offset[1], sources.barrier2_offset[1], sources.cutting_offset[1]) == (-10.5, 12.5, -3.5)
    assert sources.x1[1] == pytest.approx(3.5 * 180 / np.hypot(180, 20))
    np.testing.assert_allclose(receptors.z, [1.8, 4, 2, 1.5, 1.5, 1.5])
    np.testing.assert_allclose(deck.met.wind_direction[:3], [239, 144, 136])
    np.testing.assert_allclose(deck.options["background"] * 0.5319, [12.5, 10.5, 25, 8])
    assert len(sources[1:3].timing) == len(sources[[True, False, True, False]].timing) == 2
    assert {path.name for path in deck.files} == {*FULL}
    with pytest.raises(ValueError, match="factors in time"):
        jp.prepare(sources, receptors, model=jp.Aermod())


@pytest.mark.parametrize(
    ("form", "count", "index"),
    [
        *[("SEASON", 4, 2), ("MONTH", 12, 7), ("HROFDY", 24, 23), ("WSPEED", 6, 1), ("SEASHR", 96, 71)],
        *[("HRDOW", 72, 47), ("HRDOW7", 168, 143), ("SHRDOW", 288, 96 + 71), ("SHRDOW7", 672, 5 * 96 + 71)],
        *[("MHRDOW", 864, 288 + 7 * 24 + 23), ("MHRDOW7", 2016, 5 * 288 + 7 * 24 + 23)],
    ],
)
def test_each_form_of_factors_on_a_saturday_night_in_august(form, count, index, tmp_path):
    factors = f"{form} {index}*0 7 {count - index - 1}*0\n**"
    deck = jp.read_deck(write_full(tmp_path, "HROFDY 2*0.5 1.5 1.0\n", factors))
    assert deck.sources.timing[0](Calendar(np.array(["2021-08-07T23"], "M8[h]"), np.array([2.0]))) == 7


def test_each_part_of_an_id_must_lie_in_a_range(tmp_path):
    names = ["A007", "A11", "A1C", "A1E", "A2D", "B5"]
    links = "".join(f"   LOCATION {name} RLINE 0 0 9 9\n   SRCPARAM {name} {n} 1 1\n" for n, name in enumerate(names))
    groups = "   SRCGROUP ONE A1-A10\n   SRCGROUP TWO A1C-A2D\n"
    deck = jp.read_deck(write_full(tmp_path, "   SRCGROUP ROADS", f"{links}{groups}   SRCGROUP ROADS"))
    assert deck.sources.group[4:] == ("ONE", "others", "TWO", "others", "TWO", "others")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("R1 RLINE", "R1 OPENPIT", "line 14: OPENPIT sources are not modelled"),
        ("1.0E-4", "0,0001", "line 17: SRCPARAM: '0,0001' is no number"),
        ("1.0E-4", "-1.0E-4", "line 17: SRCPARAM: the emission is negative"),
        ("   SRCPARAM S1 2.5 15 400 8 0.9\n", "", "line 16: LOCATION: this source has no SRCPARAM"),
        ("20*1.0", "19*1.0", "line 23: EMISFACT: HROFDY takes 24 values, and the lines from here on give 23"),
        ("1.0 FLAT", "1.0 250", "line 20: RBARRIER: this needs flat.*\n.*line 21: RDEPRESS: this needs flat ground"),
        ("ALL BACKGROUND", "ALL BACKGROUND\n   SRCGROUP ROADS S1", "the group 'ROADS' goes on after another"),
        ("ROADS R1-R2", "ROADS R1 R3", "no LOCATION above has the source 'R3'"),
        ("   BACKGRND WSPEED 30 25 20 15 10 5\n", "", "air.dat: the hour 20022703 has a gap"),
        ("SO HOUREMIS 20 2 27 4 S1 1.0 400 8\n", "", "hours.dat: there is no row for 'S1' in the hour 20022704"),
        ("3.5 420 9.5", "3.5", "hours.dat, line 2: this row has too many or too few values"),
        ("   SRCGROUP ROADS", "   EMISUNIT 1.0E3 G/S MG/M3\n   SRCGROUP ROADS", "ARM2 would take its ratio"),
        ("RE DISCCART", "RE INCLUDED homes.inc\nRE DISCCART", "homes.inc, line 7: INCLUDED: .*cannot include itself"),
        ("INCLUDED homes.inc", "INCLUDED FULL.inp", "line 32: INCLUDED: the deck includes itself"),
        ("   GRIDPOLR RING END\n", "", "line 33: GRIDPOLR: this grid has no END"),
        ("            ORIG S1\n", "", "with no ORIG, AERMOD centres this grid where the one above starts"),
        ("   SRCPARAM R1", "   RBARRIER R2 4 14\n   SRCPARAM R1", "line 17: RBARRIER: AERMOD drops this"),
        ("            HILL 2 140\n", "", "give 'HILL' 2 rows with 1 values in each"),
        ("-60 2 110 45 1 10", "0 9000 1 0 9000 1", "81,000,000 receptors"),
        ("2020 2 27 4", "2020 2 28 4", "STARTEND: give two hours in order, from 20022701 to 20022704"),
        ("10.0 1   159.0", "10.0 0   159.0", "PROFFILE: .*met.pfl, line 3: the surface file has the hour 20022702"),
        ("POSTFILE 2", "POSTFILE 3", "line 57: POSTFILE: '3' is unknown here. Write one of 1, 2, PERIOD"),
        ("second.plt", "C:\\runs\\second.plt", "is on a drive of Windows"),
        ("high.max", "all.bin", "line 56 writes this file too, in another layout"),
        ("UNFORM all.bin", "PLOT roads.pst", "line 56 writes this file too. .* the same unit"),
        ("ROADS R1-R2", "ROADS R1 NOBACKGROUND", "no LOCATION above has the source 'NOBACKGROUND'"),
        ("OU FINISHED", "   NOHEADER POST\nOU FINISHED", "NOHEADER: 'POST' is unknown here"),
        ("OU FINISHED", "", "the deck ends before OU FINISHED"),
        ("RE FINISHED", "", "RE FINISHED must come first"),
        ("   WDROTATE 15", "   WDROTAT 15", "'WDROTAT' is no keyword of the pathway ME"),
        ("POLLUTID NO2", "POLLUTID PM2.5", "design values of PM2.5 allow only 24 and ANNUAL"),
    ],
)
def test_a_fault_is_named(old, new, said, tmp_path):
    with pytest.raises(jp.InputError, match=said):
        deck_numbers(write_full(tmp_path, old, new))


def test_all_that_is_not_modelled_is_refused_at_once(tmp_path):
    lines = "".join(f"   {word} 1\n" for word in REFUSED)
    with pytest.raises(jp.InputError) as refusal:
        jp.read_deck(write_full(tmp_path, "SO FINISHED", f"{lines}   RLEMCONV\nSO FINISHED", "ALPHA", "OLM FASTER"))
    assert all(word in str(refusal.value) for word in (*REFUSED, "'FASTER' is unknown", "The same holds on line "))


def test_gaps_in_the_weather_need_an_option(tmp_path):
    lacking = [FULL[name].splitlines(True)[row] for name, row in (("met.sfc", 2), ("met.pfl", 1))]
    changes = [lacking[0], "", lacking[1], ""]
    with pytest.raises(jp.InputError, match=r"met.sfc: the hour that ends at 2020-02-27 03:00:00 .* NOCHKD"):
        jp.read_deck(write_full(tmp_path, *changes))
    assert len(jp.read_deck(write_full(tmp_path, *changes, "ALPHA", "NOCHKD")).met) == 3


def test_all_may_say_that_it_has_no_background(tmp_path):
    deck = jp.read_deck(write_full(tmp_path, "ALL BACKGROUND", "ALL NOBACKGRND"))
    assert deck.sources.overlays[1] == ("ALL", ("ROADS", "others"), False)


def test_the_regulatory_default_overrides_other_options(tmp_path):
    """Design values are on again, and so is the check of the dates, which only WARNCHKD then relaxes."""
    plain = ["1.0 FLAT", "1.0 0", "   RBARRIER", "** ", "   RDEPRESS", "** ", "Town 1.2", "", "   DAYRANGE", "** "]
    plain += ["FLAT ELEV ALPHA", "default NOSTD NOCHKD", "1 2 PERIOD", "1", "   POSTFILE 2", "** "]
    overrides = pytest.warns(jp.InputWarning, match="DFAULT overrides NOCHKD and NOSTD, as in AERMOD")
    with overrides:
        assert orders_of(jp.read_deck(write_full(tmp_path, *plain))).settings.design
    gap = [FULL["met.sfc"].splitlines(True)[3], "", FULL["met.pfl"].splitlines(True)[2], ""]
    with overrides, pytest.raises(jp.InputError, match="add WARNCHKD"):
        jp.read_deck(write_full(tmp_path, *plain, *gap))
    with pytest.warns(jp.InputWarning, match="does not follow"):
        assert len(jp.read_deck(write_full(tmp_path, *plain, *gap, "NOSTD NOCHKD", "WARNCHKD")).met) == 3


def test_a_wind_from_0_degrees_is_turned_as_one_from_north(tmp_path):
    deck = jp.read_deck(write_full(tmp_path, "159.0", "  0.0"))
    assert deck.met.wind_direction[1] == 345
    assert jp.read_deck(write_full(tmp_path, "1   159.0", "1     0.0")).met.levels[0].veer[1] == -159


def test_the_profile_matters_only_in_the_hours_that_run(tmp_path):
    first, _, _, last = FULL["met.pfl"].splitlines(True)
    odd = [first, first.replace("10.0 1", " 2.0 0") + first.replace("99.00", "12.00"), last, ""]
    with pytest.raises(jp.InputError, match=r"ends before the hour 20022704.*STARTEND"):
        jp.read_deck(write_full(tmp_path, *odd, "20 2 27 1 2020", "20 2 27 2 2020"))
    deck = jp.read_deck(write_full(tmp_path, *odd, "20 2 27 1 2020 2 27 4", "20 2 27 2 2020 2 27 3"))
    assert [stamp.hour for stamp in deck.met.stamps] == [2, 3]


def links_named(names):
    return "".join(f"   LOCATION {name} RLINE 0 0 9 9\n   SRCPARAM {name} 1 1 1\n" for name in names)


def test_a_range_that_aermod_reads_otherwise_gets_a_warning(tmp_path):
    """AERMOD drops the last two digits, so that its range holds the third link too."""
    links = links_named(["4000000110", "4000000120", "4000000130", "4000000200"])

    def groups(members):
        changed = f"{links}   SRCGROUP LONG {members}\n   SRCGROUP ROADS"
        return jp.read_deck(write_full(tmp_path, "   SRCGROUP ROADS", changed)).sources.group[4:]

    with pytest.warns(jp.InputWarning, match="'4000000110-4000000120' holds other sources in AERMOD.*list the IDs"):
        assert groups("4000000110-4000000120") == ("LONG", "LONG", "others", "others")
    assert groups("4000000110 4000000120") == ("LONG", "LONG", "others", "others")
    assert groups("4000000110-4000000130") == ("LONG", "LONG", "LONG", "others")


def test_a_group_for_each_of_many_sources_is_read_in_proportion(tmp_path):
    def seconds(count):
        groups = "".join(f"   SRCGROUP G{number} L{number}-L{number}\n" for number in range(count))
        plots = "".join(f"   PLOTFILE PERIOD G{number} {number}.plt\n" for number in range(count))
        links = links_named(f"L{number}" for number in range(count))
        changes = "   SRCGROUP ROADS", f"{links}{groups}   SRCGROUP ROADS", "OU FINISHED", f"{plots}OU FINISHED"
        path = write_full(tmp_path, *changes)
        start = time.process_time()
        assert jp.read_deck(path).sources.overlays[count - 1].groups == (f"G{count - 1}",)
        return time.process_time() - start

    assert seconds(4000) < 25 * seconds(400)


def test_what_is_ignored_is_said(tmp_path):
    with pytest.warns(jp.InputWarning, match="FASTALL is ignored"), pytest.warns(jp.InputWarning, match="Add FLAGPOLE"):
        deck = jp.read_deck(write_full(tmp_path, "ALPHA", "FASTALL", "FLAGPOLE 1.5", "ERRORFIL errors.txt"))
    assert deck.met.notes[-1] == "These words of the deck are ignored: ERRORFIL."
    assert not deck.receptors.z.any()


@pytest.mark.parametrize("name", FULL)
def test_an_output_never_replaces_an_input(name, tmp_path, command):
    write_full(tmp_path, "high.max", name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert f"{name}: this output is also an input" in command("run", "full.inp").err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_deck_that_says_not_is_only_checked(tmp_path, command):
    done = command("run", write_full(tmp_path, "RUNORNOT RUN", "RUNORNOT NOT"))
    assert (done.status, len(list(tmp_path.iterdir()))) == (0, len(FULL))
    assert "nothing is computed" in done.err
