"""Missing values, by every way in. netCDF4's own masking is the independent answer."""

import netCDF4
import numpy as np
import pytest
import xarray

import jaxfusion as jf

AXES = {"t": np.arange(3.0), "x": np.arange(4.0)}
KINDS = {
    "default fill": ("f4", {}),
    "packed default fill": ("i2", {"scale_factor": 0.01, "add_offset": 2.0}),
    "fill value": ("f8", {"_FillValue": -5.0}),
    "packed fill value": ("i2", {"_FillValue": 7, "scale_factor": 0.01}),
    "valid range": ("f4", {"valid_range": np.float32([1.5, 9.5])}),
    "packed valid range": ("i2", {"scale_factor": 0.01, "valid_range": np.int16([150, 950])}),
    "valid minimum": ("f4", {"valid_min": np.float32(3)}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_every_way_in_masks_as_netcdf_does(tmp_path, kind, form):
    dtype, attrs = KINDS[kind][0], dict(KINDS[kind][1])
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        for name, line in AXES.items():
            file.createDimension(name, len(line))
            file.createVariable(name, "f8", name)[:] = line
        u = file.createVariable("u", dtype, tuple(AXES), fill_value=attrs.pop("_FillValue", None))
        u.setncatts(attrs)
        u[:, :3] = np.arange(1.0, 13).reshape(3, 4)[:, :3]
        expected = u[:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    found = [jf.read_lab_files(path).snapshots["u"][:]]
    found += [jf.load(path).values["u"]] if form == "NETCDF4" else []
    for decoded in (True, False):
        dataset = xarray.load_dataset(path, mask_and_scale=decoded)
        found.append(jf.from_xarray(dataset).values["u"])
        found.append(jf.Field({"u": dataset["u"]}, AXES["t"], {"x": AXES["x"]}).values["u"])
    for values in found:
        np.testing.assert_allclose(values, expected, rtol=1e-6)


def test_a_list_of_frames_keeps_their_masks():
    frames = [np.ma.masked_greater(np.arange(4) + k, 3) for k in range(3)]
    field = jf.Field({"u": frames}, AXES["t"], {"x": AXES["x"]})
    np.testing.assert_array_equal(
        field.values["u"], np.ma.stack(frames).astype("f4").filled(np.nan)
    )
    with pytest.raises(jf.InputError, match="several shapes"):
        jf.Field({"u": [*frames[:2], np.ones(5)]}, AXES["t"], {"x": AXES["x"]})
