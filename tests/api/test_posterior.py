"""What a posterior and an emulator give at a prompt: their short forms, the maps, and the figures."""

import pickle
import shutil
from dataclasses import replace
from html import escape

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import hpc_scdc
from hpc_scdc import InputError
from hpc_scdc.display import Card
from hpc_scdc.quantities.members import along_labels
from hpc_scdc.report.catalogue import figures, find, requests
from hpc_scdc.storage.formats import write_json, write_netcdf
from hpc_scdc.study import load_study
from hpc_scdc.workflow.gathering import read_all_maps
from hpc_scdc.workflow.origin import note_origin
from tests.report import made
from tests.tiny import TOY, copy_study

NAME = "<b>$rate$"


@pytest.fixture
def out(finished_study, tmp_path):
    study = copy_study(finished_study, tmp_path / "study")
    note_origin(load_study(study))
    return study.parent / "out"


@pytest.fixture(scope="module")
def of_a_function():
    def model(values, rng):
        return {"loss": values[NAME] * np.arange(4.0), "end": 10 * values[NAME]}

    keys = {"preset": "quick", "calibration.particles": 100, "quantities.loss.observation.error": 0.2}
    keys |= {"siamese.steps": 4, "siamese.retraining_steps": 2, "calibration.max_stages": 3}
    return hpc_scdc.calibrate_function(model, {NAME: (0, 5)}, {"loss": 2 * np.arange(4.0)}, 30, keys)


def test_the_short_forms_name_each_parameter_with_its_figures(out):
    posterior, emulator = hpc_scdc.load_posterior(out), hpc_scdc.load_emulator(out)
    for text in (repr(posterior), posterior._repr_html_(), repr(emulator), emulator._repr_html_()):
        assert len(text) < 2000 and all(name in text for name in TOY.names)
    lines = {line.split()[0]: line.split()[1:] for line in repr(posterior).splitlines() if line}
    assert [float(lines[name][0]) for name in TOY.names] == pytest.approx(posterior.draws.median().tolist(), rel=0.01)
    assert "13 x 11 cells" in repr(emulator)


def test_a_card_cuts_long_tables_and_lets_no_name_act():
    card = Card("<i>", [[["a", "b"], *[["\x1b[2J<i>\n", "x" * 500]] * 100], [["empty"]]], ["<i>"])
    assert "and 88 more" in card.text() and len(card.text()) < 1200
    assert "\x1b" not in card.text() and "empty" not in card.text() and "<i>" not in card.html()


def test_the_fields_are_those_of_the_file(out):
    xr.testing.assert_identical(
        hpc_scdc.load_posterior(out).fields, xr.load_dataset(out / "calibrations/main/fields.nc")
    )


def test_further_maps_take_their_names_and_keep_the_axes_that_differ(tmp_path):
    first, ones = made.map_in_time(np.ones((2, 3, 4))).fields, np.ones((3, 4))
    files = {
        "fields.nc": along_labels([({"scenario": "low"}, first), ({"scenario": "high"}, 2 * first)]),
        "fields_speed.nc": made.fitted_map(3 * ones, ones).fields,
        "fields_fine.nc": made.map_in_time(np.full((5, 3, 8), 4.0)).fields,
        "fields_earlier.nc": first,
    }
    for name, fields in files.items():
        write_netcdf(tmp_path / name, "fields", fields)
    write_json(tmp_path / "summary.json", "summary", {"maps": {name: {"file": name} for name in list(files)[:3]}})
    fields = read_all_maps(tmp_path)
    means = {name: (each.dims, each.mean().item()) for name, each in fields.items() if "posterior_mean" in name}
    assert means == {
        "posterior_mean": (("scenario", "time", "y", "x"), 1.5),
        "speed_posterior_mean": (("y", "x"), 3),
        "fine_posterior_mean": (("fine_time", "y", "fine_x"), 4),
    }
    assert fields.sizes["fine_x"] == 8


def test_a_figure_leaves_the_users_settings_alone_and_keeps_its_own(out):
    posterior = hpc_scdc.load_posterior(out)
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "black"}):
        before = dict.copy(matplotlib.rcParams)
        figure = posterior.plot()
        assert figure._repr_png_().startswith(b"\x89PNG") and dict.copy(matplotlib.rcParams) == before
    assert isinstance(figure, Figure) and [panel.get_xlabel() for panel in figure.axes] == TOY.names
    assert (figure.axes[0].xaxis.label.get_size(), figure.axes[0].get_facecolor()) == (8, (1, 1, 1, 1))


def test_a_folder_that_was_copied_alone_keeps_its_own_figures_and_says_what_it_lacks(out, tmp_path):
    assert hpc_scdc.load_posterior(out).plot("coverage").axes[0].get_title() == "One parameter at a time"
    alone = hpc_scdc.load_posterior(shutil.copytree(out / "calibrations/main", tmp_path / "alone"))
    assert alone.plot("fit", "thickness").axes[0].get_title() == "Observation"
    with pytest.raises(InputError, match=r"no figure 'coverage'.*plot\('pairs'\).*the study file"):
        alone.plot("coverage")


def test_the_maps_of_a_later_calibration_do_not_pass_for_this_ones(out):
    posterior = hpc_scdc.load_posterior(out)
    write_json(out / "calibrations/main/summary.json", "summary", posterior.summary | {"proposals": 1})
    for use in (lambda: posterior.fields, posterior.plot):
        with pytest.raises(InputError, match="has changed since"):
            use()
    assert TOY.names[0] in repr(posterior)


def test_every_figure_can_be_asked_for_by_the_call_that_is_listed():
    timed = {f"thk {each}": made.map_in_time(np.ones((2, 2, 2)), each) for each in ("low", "high")}
    calibration = replace(made.with_labels(made.MASS, regions=range(6)), maps=timed)
    calibration.summary["members"] |= {name: {"name": "thk", "labels": timed[name].about["labels"]} for name in timed}
    entries = list(figures(made.results(calibration)))
    calls = list(requests(entries))
    assert [find(entries, call[0], (*call, None)[1]) for call in calls] == entries
    assert {("forecast", "mass"), ("forecast_mass-2",), ("in_time", "thk high"), ("pairs",)} <= set(calls)


def test_a_functions_posterior_draws_what_it_can_and_says_what_it_lacks(of_a_function):
    assert of_a_function.plot("forecast", "loss").axes[0].get_ylabel() == "loss"
    assert of_a_function.plot("forecast", "end").axes[0].get_xlabel() == "end"
    median = of_a_function.plot("stages").axes[0].lines[0].get_ydata()[-1]
    assert 5 * median == pytest.approx(2, abs=0.1)
    assert of_a_function.fields is None and ".fields" not in repr(of_a_function)
    with pytest.raises(InputError, match="keeps no maps"):
        of_a_function.plot("fit")


def test_names_stay_text_and_a_posterior_can_be_sent_to_another_process(of_a_function):
    assert escape(NAME) in of_a_function._repr_html_() and NAME not in of_a_function._repr_html_()
    assert pickle.loads(pickle.dumps(of_a_function)).plot().axes[0].get_xlabel() == NAME
