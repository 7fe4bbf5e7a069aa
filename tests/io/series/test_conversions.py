"""Observations in other units than the runs', and errors that are no plain standard deviation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import stated_number, unit_factor
from hpc_scdc.study.observation import ScalarObservation
from tests.io.series.test_real_series import GREENLAND

# The gigatonnes of ice in one of each.
GIGATONNES = {
    **dict.fromkeys(["Gt", "gigatonnes", "Gton", "10^12 kg", "Gt ice", "km3 w.e.", "km^3 water"], 1),
    **dict.fromkeys(["km3 ice", "km^3", "km³ of ice", "1e9 m3"], 0.917),
    **dict.fromkeys(
        [
            "mm SLE",
            "mm s.l.e.",
            "mm sea level",
            "mm of global mean sea level",
            "mm ESL",
            "mm of sea level height",
            "mm (sea-level equivalent)",
        ],
        -362.5,
    ),
    **{"kg": 1e-12, "m3": 0.917e-9, "m SLE": -362_500, "cm SLR": -3625},
}
UNITS = st.sampled_from(sorted(GIGATONNES))


@settings(max_examples=200, deadline=None, derandomize=True)
@given(UNITS, UNITS, st.sampled_from(["", "/yr", " a-1", " per year", " yr^-1"]))
def test_mass_volume_and_sea_level_convert_and_a_rate_is_summed(observe, own, theirs, rate):
    found = observe("year,q,sd\n2000,-4,3\n2002,-6,3\n", theirs, units=own + rate, error="sd", cumulative=True)
    factor = GIGATONNES[own] / GIGATONNES[theirs]
    np.testing.assert_allclose(found.values, factor * np.array([0, -10] if rate else [-4, -6]), rtol=1e-9)
    np.testing.assert_allclose(found.sd, abs(factor) * np.array([0, 6] if rate else [3, 3]), rtol=1e-9)


def test_the_constant_is_stated_and_a_factor_takes_its_place(observe):
    text = "year,q (Gt)\n2000,-720\n"
    assert "362.5 Gt" in observe(text, "mm SLE").remarks[0]
    assert observe(text, "mm", factor=-1 / 360).values == pytest.approx([2])


@pytest.mark.parametrize(
    ("title", "units", "name", "message"),
    [
        ("q (Gt)", "mm", "q", r"observation\.factor.*mm SLE"),
        ("q (Gt/yr)", "Gt", "q", r"observation\.cumulative = true"),
        ("q (Gt)", "Gt/yr", "q", "cannot be converted"),
        ("q (m w.e.)", "m", "q", "cannot be converted"),
        ("Mass loss (Gt)", "mm SLE", "q", r"'Mass loss \(Gt\)' leaves open.*factor = -0.00275862"),
        ("q (Gt)", "m SLE", "sea_level_rise_potential", "leaves open"),
    ],
)
def test_a_conversion_in_doubt_names_its_key(observe, title, units, name, message):
    with pytest.raises(InputError, match=message):
        observe(f"year,{title}\n2000,1\n2001,2\n", units, name=name)


def test_a_range_turns_round_with_its_sign_and_its_error_does_not():
    quantity, stated = Series("q", "mm SLE", None), ScalarObservation(range=(-725, -362.5), units="Gt")
    assert stated_number(quantity, stated, None).values == pytest.approx([1, 2])
    assert unit_factor(quantity, stated) == pytest.approx(1 / 362.5)


@pytest.mark.parametrize(
    ("title", "keys", "sd"),
    [
        *(
            (title, {}, 30)
            for title in (
                "error_2sigma (Gt)",
                "2\u03c3",
                "err (2 sd)",
                "unc [Gt; 2-sigma]",
                "two sigma error",
                "unc_2s",
                "2 x std",
            )
        ),
        *((title, {}, 60 / 1.959964) for title in ("95% CI (Gt)", "err_95", "ci95", "error (95%)")),
        *((title, {}, 60) for title in ("1-sigma (Gt)", "sd [±]", "sd (± Gt)", "basin 2 sd", "sector_2_sd", "err2")),
        ("error (%)", {}, 120),
        ("2sigma (%)", {}, 60),
        ("error", {"error_sigmas": 3}, 20),
        ("2sigma", {"error_sigmas": 1}, 60),
    ],
)
def test_a_column_of_errors_is_brought_to_one_standard_deviation(observe, title, keys, sd):
    assert observe(f"year\tbasin 2 (Gt)\t{title}\n2000\t200\t60\n", error=title, **keys).sd == pytest.approx([sd])


def test_a_bare_error_beside_other_units_gets_a_caution(observe):
    assert "set it to 4e+13" in observe("year,q (Gt)\n2000,1\n", "kg", error=40).remarks[-1]
    assert not observe("year,q (Gt)\n2000,1\n", "gigatonnes", error=40).remarks


def test_errors_in_a_second_file_are_matched_by_time(observe):
    values, errors = "Date,GIS\n2000-01-01,5\n2001-01-01,6\n", "Date,GIS\n2001-01-01,0.2\n2000-01-01,0.1\n"
    assert observe(values, errors=errors, error="GIS").sd.tolist() == [0.1, 0.2]
    with pytest.raises(InputError, match="are not those of the values"):
        observe(values, errors=errors.replace("200", "199"), error="GIS")


@pytest.mark.skipif(not GREENLAND.exists(), reason="the real data are absent")
def test_imbies_rates_sum_to_its_own_total(observe):
    text = (GREENLAND / "imbie_greenland_2021_Gt.csv").read_text()
    keys = {"variable": "Mass balance", "error": "Mass balance uncertainty", "period": (2009, 2020)}
    found = observe(text, cumulative=True, **keys)
    assert found.values[-1] == pytest.approx(-2713, rel=0.005)
    assert any("observation.correlation" in remark for remark in found.remarks)
