"""A damaged model is refused with a message. It never gives another output in silence."""

import shutil
from pathlib import Path

import chex
import h5py
import numpy as np
import pytest

import jaxfusion as jf

FOLDER = Path(__file__).parent
PAGE = 4096


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "model.h5"
    jf.save(jf.load(FOLDER / "format-2/model-regression.h5"), path)
    return path


def replace(path, name, change):
    with h5py.File(path, "r+") as file:
        values, attributes = change(file[name][()]), dict(file[name].attrs)
        del file[name]
        file[name] = values
        file[name].attrs.update(attributes)


def largest_array(path):
    with h5py.File(path) as file:
        return max(file["arrays"].values(), key=lambda dataset: dataset.size).name


def test_any_page_that_is_zeroed_is_noticed_or_held_nothing(saved, tmp_path):
    whole, model, refused = saved.read_bytes(), jf.load(saved, lazy=True), 0
    starts = range(0, len(whole), PAGE)
    for start in starts:
        path = tmp_path / f"{start}.h5"
        path.write_bytes((whole[:start] + bytes(PAGE) + whole[start + PAGE :])[: len(whole)])
        try:
            loaded = jf.load(path, lazy=True)
        except jf.InputError as error:
            assert path.name in str(error)
            refused += 1
        else:
            chex.assert_trees_all_equal(loaded, model)
    assert refused > 0.8 * len(starts)


@pytest.mark.parametrize(
    "change",
    [lambda x: x[..., :-1], np.ravel, lambda x: np.nextafter(x, 1), lambda x: x.view("i4")],
    ids=["cut", "reshaped", "last-bit", "retyped"],
)
def test_an_array_that_has_changed_fails_its_checksum(saved, tmp_path, change):
    path = shutil.copy(saved, tmp_path)
    replace(path, name := largest_array(path), change)
    with pytest.raises(jf.InputError, match=f"damaged.*{name} fail their checksum"):
        jf.load(path)


def test_a_tree_that_has_changed_or_lost_its_checksum(saved, tmp_path):
    path = shutil.copy(saved, tmp_path)
    with h5py.File(path, "r+") as file:
        checksum = file["tree"].attrs.pop("crc32")
    with pytest.raises(jf.InputError, match="lost its checksum"):
        jf.load(path)
    with h5py.File(path, "r+") as file:
        file["tree"].attrs["crc32"] = checksum
    replace(path, "tree", lambda text: text.replace(b'"period": 3.0', b'"period": 4.0'))
    with pytest.raises(jf.InputError, match="tree fails its checksum"):
        jf.load(path)


@pytest.mark.parametrize(
    "name", ["format-1/model-lse", "format-2/model-diagonal", "format-2/model-regression"]
)
def test_an_older_file_with_an_array_of_the_wrong_shape(tmp_path, name):
    path = shutil.copy(FOLDER / f"{name}.h5", tmp_path)
    with h5py.File(path) as file:
        tables = [dataset for dataset in file["arrays"].values() if dataset.ndim > 1]
        largest = max(tables, key=lambda dataset: dataset.size).name
    replace(path, largest, lambda values: values[..., :-1])
    with pytest.raises(jf.InputError, match=r"damaged.*wrong shape"):
        jf.load(path, lazy=True)
