import os
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import lossbayes as lb
from lossbayes._output import netcdf as _netcdf
from lossbayes._output import storage as _storage
from lossbayes._output.provenance import Provenance
from lossbayes.diagnostics._arviz import import_arviz
from tests.output.toy_result import AWKWARD_NAMES, Toy, awkward_toy

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def known_toy(monkeypatch):
    monkeypatch.setitem(_storage._KINDS, "toy", "tests.output.toy_result:Toy")


@pytest.fixture
def saved(tmp_path):
    return awkward_toy(("Too few rows.",)).save(tmp_path / "結果.nc")


def through_netcdf(group, path):
    _netcdf.encode_group(group).to_netcdf(path, engine="h5netcdf")
    return _netcdf.decode_group(xr.load_dataset(path, engine="h5netcdf"))


def test_a_loaded_result_is_the_saved_one(saved):
    loaded = lb.load(saved)
    pd.testing.assert_frame_equal(loaded.losses, awkward_toy().losses, check_exact=True)
    assert loaded.warnings == ("Too few rows.",)


@pytest.mark.parametrize("stack", [5, 6])
def test_format_1_loads_whichever_pymc_it_was_saved_under(stack):
    loaded = lb.load(Path(__file__).parents[1] / "fixtures" / f"toy-format1-pymc{stack}.nc")
    assert loaded.losses.to_dict("list") == {"火災/地震": [1.5, 2.0], "flood": [0.0, 1e9]}
    assert loaded.warnings == ("Too few rows.",)
    assert loaded._provenance.versions["pymc"].startswith(f"{stack}.")


def test_arviz_opens_the_file(saved):
    loss = import_arviz().from_netcdf(saved)["posterior"]["loss"]
    assert list(loss["cell"].values) == AWKWARD_NAMES
    np.testing.assert_array_equal(loss[0], awkward_toy().losses)


def test_notes_and_versions_at_fit_time_survive_saving_twice(tmp_path):
    result, origin = awkward_toy(), Provenance("損失.csv", ("Skipped a title.",), {"pymc": "5.0"})
    result._record(origin)
    path = result.save(tmp_path / "fit.nc")
    assert lb.load(lb.load(path).save(path))._provenance == origin


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.text(min_size=1, max_size=6), min_size=3, max_size=3, unique=True))
def test_any_text_can_be_a_name_or_a_label(tmp_path_factory, names):
    group = xr.Dataset({names[0]: ((names[1],), [1.0, 2, 3])}, {names[1]: np.array(names, object)})
    assert through_netcdf(group, tmp_path_factory.mktemp("names") / "x.nc").identical(group)


def test_awkward_values_and_attributes_come_back(tmp_path):
    group = xr.Dataset(
        {
            "a/b %2F": ("cell", [np.nan, np.inf, -1.0], {"none": None}),
            "flags": ("cell", [True, False, True]),
            "empty": ("nothing", np.array([], dtype=str)),
            "one": 3,
        },
        {"cell": np.array([1, "1", 2.5], object), "day": pd.date_range("2020", periods=2)},
        {"dict": {"a": [1]}, "true": True, "huge": 2**100, "text": "火災", "float": 0.1},
    )
    back = through_netcdf(group, tmp_path / "x.nc")
    assert back.identical(group)
    assert back["flags"].dtype == bool
    assert back.attrs["true"] is True


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(_storage, "encode_group", interrupt)
    with pytest.raises(KeyboardInterrupt):
        awkward_toy().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_saving_again_keeps_links_and_permissions(saved):
    saved.chmod(0o600)
    link = saved.with_name("latest.nc")
    link.symlink_to(saved)
    awkward_toy().save(link)
    assert link.is_symlink()
    assert lb.load(saved).warnings == ()
    assert saved.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("name", "words"), [("no/fit.nc", "no folder"), ("", "it is a folder")])
def test_an_unwritable_path_is_refused_first(tmp_path, name, words):
    with pytest.raises(OSError, match=words):
        Toy(losses=None).save(tmp_path / name)


def test_a_changed_byte_or_a_cut_is_noticed_anywhere(saved):
    whole = saved.read_bytes()
    for place in np.linspace(8, len(whole) - 100, 20, dtype=int):
        changed = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (changed, whole[:place]):
            saved.write_bytes(content)
            with pytest.raises(ValueError, match="is damaged"):
                lb.load(saved)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("lossbayes_format", 99, "format version 99.*upgrade"),
        ("lossbayes_kind", "os:getcwd", "does not know"),
        ("lossbayes_values", "{}", "damaged or incomplete"),
    ],
)
def test_a_newer_or_altered_file_is_explained(saved, name, value, words):
    with h5netcdf.File(saved, "a") as file:
        file.attrs[name] = value
    with pytest.raises(ValueError, match=words):
        lb.load(saved)


def test_other_files_are_not_taken_for_results(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("table.csv", "other.nc"):
        with pytest.raises(ValueError, match="not a saved lossbayes result"):
            lb.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        lb.load(tmp_path / "absent.nc")
