"""Every reader takes files as people save them, and names what it cannot take."""

import random

import numpy as np
import pytest

from tests.support.readers import CONTAINERS, DOCUMENTS, ENCODINGS, LAYOUTS, READERS, outcome, try_at_random, with_cell

ALL = READERS | DOCUMENTS


@pytest.mark.parametrize("name", ALL)
def test_encodings_and_layouts_give_the_clean_result(name, tmp_path):
    reader = ALL[name]
    clean = outcome(reader, reader.text, tmp_path)
    assert not reader.by_row or float(reader.cell) in clean[-1]
    for form, change in (ENCODINGS | (LAYOUTS if name in READERS else {})).items():
        np.testing.assert_array_equal(outcome(reader, change(reader.text), tmp_path), clean, err_msg=form)


@pytest.mark.parametrize("name", [name for name, reader in READERS.items() if reader.file.endswith(".csv")])
def test_workbooks_and_parquet_give_the_clean_result(name, tmp_path):
    reader = READERS[name]
    clean = outcome(reader, reader.text, tmp_path)
    for ending, packed in CONTAINERS.items():
        own = reader if name in ("runs", "observations", "towers") else reader._replace(file=f"table{ending}")
        np.testing.assert_array_equal(outcome(own, packed(reader.text), tmp_path), clean, err_msg=ending)
        assert "may be cut off" in outcome(own, packed(reader.text)[:-200], tmp_path)


@pytest.mark.parametrize("name", READERS)
def test_a_word_and_a_cut_are_named_by_file_line_and_column(name, tmp_path):
    reader = READERS[name]
    place = f"{reader.file}, line {len(reader.text.splitlines())}, column "
    assert f"{place}{reader.column}: 'many' is no number" in outcome(reader, with_cell(reader, "many"), tmp_path)
    last = reader.text.splitlines()[-1]
    cut = reader.text[: -len(last) - 1] + last[: last.rindex("," if "," in last else " ")]
    assert place in outcome(reader, cut, tmp_path)


@pytest.mark.parametrize("name", ["roads", "points", "receptors", "series", "profile", "samples", "stations", "runs"])
def test_a_gap_is_an_error_where_none_can_be(name, tmp_path):
    assert f"column {READERS[name].column}" in outcome(READERS[name], with_cell(READERS[name], ""), tmp_path)


@pytest.mark.parametrize(
    ("name", "column"), [("runs", "release"), ("observations", "value"), ("stations", "elevation")]
)
def test_a_table_with_no_options_names_none_as_a_cure(name, column, tmp_path):
    text = READERS[name].text.replace(column, "other", 1)
    assert f"Name yours with the heading {column} in the file itself." in outcome(READERS[name], text, tmp_path)


@pytest.mark.parametrize(("name", "cell"), [("roads", "0.0005"), ("points", ",2\n"), ("deck sources", "0.5")])
def test_a_negative_emission_is_named(name, cell, tmp_path):
    reader = READERS[name]._replace(cell=cell.lstrip(","))
    assert "column emission: '-" in outcome(reader, with_cell(reader, "-" + reader.cell), tmp_path)


@pytest.mark.parametrize("name", ALL)
def test_random_forms_and_damage(name, tmp_path):
    rng, clean = random.Random(0), outcome(ALL[name], ALL[name].text, tmp_path)
    for _ in range(20 if name in ("runs", "observations", "towers", "plain weather", *DOCUMENTS) else 100):
        try_at_random(ALL[name], rng, tmp_path, clean)
    assert np.isfinite(clean).any()
