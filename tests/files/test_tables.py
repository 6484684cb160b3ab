import pytest

from torch_perceptual._files.tables import read_table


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
