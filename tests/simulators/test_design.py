import numpy as np
import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.simulators.design import extend_design

PRIOR = ParameterSpace((Parameter("a", 0, 10), Parameter("b", 1, 1e10, "log")))


def test_each_block_has_one_row_in_each_tenth_and_earlier_rows_stay(tmp_path):
    first = extend_design(tmp_path / "design.csv", PRIOR, 10, seed=3)
    both = extend_design(tmp_path / "design.csv", PRIOR, 20, seed=3)
    assert both.iloc[:10].equals(first)
    assert list(both.index) == list(range(20))
    assert both.a.is_unique
    for block in (first, both.iloc[10:]):
        assert sorted(block.a.astype(int)) == sorted(np.log10(block.b).astype(int)) == list(range(10))


def test_asking_for_fewer_rows_forgets_none(tmp_path):
    whole = extend_design(tmp_path / "design.csv", PRIOR, 10, seed=0)
    assert len(extend_design(tmp_path / "design.csv", PRIOR, 4, seed=0)) == 4
    assert extend_design(tmp_path / "design.csv", PRIOR, 10, seed=0).equals(whole)


@pytest.mark.parametrize("text", ["", "id,a,b\n0,1\n", "id,a,c\n0,1,2\n", "id,a,b\n1,1,2\n", "id,a,b\n0,x,2\n"])
def test_a_damaged_design_is_refused(tmp_path, text):
    (tmp_path / "design.csv").write_text(text)
    with pytest.raises(InputError, match=r"design\.csv is not the design"):
        extend_design(tmp_path / "design.csv", PRIOR, 5, seed=0)


def test_labels_are_dealt_evenly_and_come_back_as_they_were(tmp_path):
    labels = {"law": ["NA", "=a, b", "007"], "gcm": [1, 2.5, 3], "wet": [False, True]}
    space = ParameterSpace((PRIOR.parameters[0], *(Parameter.choice(*entry) for entry in labels.items())))
    first = extend_design(tmp_path / "design.csv", space, 12, seed=0).to_dict("index")
    both = extend_design(tmp_path / "design.csv", space, 18, seed=0).to_dict("index")
    assert repr([both[run] for run in first]) == repr(list(first.values()))
    for name, listed in labels.items():
        assert sorted(repr(row[name]) for row in both.values()) == sorted(map(repr, listed * (18 // len(listed))))
