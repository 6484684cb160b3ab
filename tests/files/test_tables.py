import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_perceptual.files.tables import read_table


def columns(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return read_table(tmp_path / "table.csv", ["mos"]).columns


def test_a_space_in_a_name_counts_as_an_underscore(tmp_path):
    assert columns(tmp_path, "MOS,Votes A\n1,2\n") == {"mos": ["1"], "votes_a": ["2"]}


@pytest.mark.parametrize("names", [("a b", "a_b"), ("a_b", "a b"), ("a b_c", "a_b c")])
def test_columns_that_differ_only_so_stay_apart(names, tmp_path):
    assert columns(tmp_path, f"mos,{','.join(names)}\n1,2,3\n") == {
        "mos": ["1"],
        names[0]: ["2"],
        names[1]: ["3"],
    }


def test_a_doubled_column_is_named(tmp_path):
    with pytest.raises(ValueError, match="the column a b appears twice"):
        columns(tmp_path, "mos,a b,A B\n1,2,3\n")


@given(
    st.lists(
        st.sampled_from(["a", "Müller", "café", "naïve_01", "señor", "größe", "Åre", "œuf", "x–y"]),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(",;\t"),
)
@settings(max_examples=200)
def test_names_survive_every_usual_encoding(tmp_path_factory, names, encoding, separator):
    path = tmp_path_factory.mktemp("tables") / "table.csv"
    path.write_text(
        "\n".join([f"file{separator}mos", *(f"{name}.png{separator}1" for name in names)]), encoding
    )
    assert read_table(path, ["file", "mos"]).texts("file") == [f"{name}.png" for name in names]


def test_thousands_of_columns_are_not_gathered(tmp_path):
    assert (
        columns(tmp_path, "mos," + ",".join(f"c{n}" for n in range(50_000)) + "\n1" * 20_000)["mos"]
        == ["1"] * 20_000
    )
