"""Labels as tables spell them, and the columns that are proposed as choices."""

import pytest

from hpc_scdc.ensemble.choices import spelling_remarks
from hpc_scdc.ensemble.design import read_design
from hpc_scdc.errors import InputError
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.parameters import ParameterRange


def read(folder, cells, labels):
    rows = "".join(f"{number};{number},5;{cell}\n" for number, cell in enumerate(cells))
    (folder / "table.csv").write_text("id;a;law\n" + rows)
    stated = {"law": ParameterRange(choices=labels)} if labels else {}
    return read_design(folder / "table.csv", EnsembleSettings(), stated)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["Power law", "none", " power law "], ["none", "power law"]),
        (["1,0", "0", "1"], [0, 1]),
        (["0,100000001", "3", "1e-1"], [3, 0.1]),
        (["TRUE", "no", "1"], [False, True]),
        (["7", "'=b", "007"], ["=b", "007"]),
        (["bude\u0301", "x", "BUD\u00c9"], ["x", "bud\u00e9"]),
        (["A", "a", "A"], ["a", "A"]),
    ],
)
def test_a_label_is_found_however_it_was_saved(tmp_path, cells, labels):
    assert read(tmp_path, cells, labels).table.values[:, 0].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["x", "y", "budd"], r"line 4 \(id 2\): law is 'budd', which is not one of its choices: 'x', 'y'"),
        (["x", "", "y"], r"line 3 \(id 1\): law is empty"),
        (["x", "1", "y"], "law is '1'"),
        (["x", "x", "x"], "no row has law = 'y'"),
    ],
)
def test_an_unknown_or_unused_label_is_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, cells, ["x", "y"])


@pytest.mark.parametrize(
    ("cells", "remark"),
    [(["x", "y"] * 3, '"law" = { choices = ["x", "y"] }'), (list("uvwxyz"), "the text column 'law' is left out")],
)
def test_without_stated_parameters_text_stays_out_and_is_named(tmp_path, cells, remark):
    design = read(tmp_path, cells, None)
    assert design.space.names == ["a"]
    assert remark in " ".join(design.remarks)


@pytest.mark.parametrize("twin", ["Gel\u00e9", "gele\u0301", "gel\u00e9.", "\uff47el\u00e9"])
def test_one_label_typed_in_two_ways_is_named(twin):
    (remark,) = spelling_remarks("bed", ("gel\u00e9", "wet", twin))
    assert twin in remark
    assert "wet" not in remark
