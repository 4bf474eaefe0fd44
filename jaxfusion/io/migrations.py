"""Bringing the tree of an older model file up to the current format, before it is decoded.

A tree is JSON, in which an object is `{"class": tag, "fields": {...}}`. Whoever renames, removes
or adds a stored field raises `FORMAT_VERSION` if that has been released, and adds a step here.
"""

from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from jaxfusion.io.hdf5 import text

Node = dict[str, Any]

_TAGS_OF_1 = {"Table": "Weights", "SpaceSpline": "ProbeSpline"}
"""The classes that format 2 has renamed."""
_FIELDS_OF_1 = {
    "KrigingModel": {"grid": "snapshot_scaling", "wires": "probe_scaling"},
    "Weights": {"fills": "imputation", "lacks": "missing"},
}
"""The fields that format 2 has renamed, by their class's tag in format 2."""
_FIELDS_OF_2 = {
    "Blend": {
        "kriging_gain": "first_gain",
        "regression_gain": "second_gain",
        "kriging_error": "first_error",
        "regression_error": "second_error",
        "vouched": "resolves_time",
    },
    "RegressionModel": {"influence_fade": "influence_correlation"},
    "regression.Residual": {"fade": "correlation"},
}
"""The fields that format 3 has renamed, by their class's tag."""


def migrated(tree: Any, written: int, file: h5py.File) -> Any:
    """Take a tree from the format that it was `written` in through each later one."""
    for step in (_from_1, _from_2)[written - 1 :]:
        tree = _each_object(tree, lambda node, step=step: step(node, file))  # type: ignore[misc]
    return tree


def _each_object(node: Any, change: Callable[[Node], None]) -> Any:
    """Change every object of a tree in place, the innermost first."""
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        _each_object(child, change)
    if isinstance(node, dict) and node.keys() == {"class", "fields"}:
        change(node)
    return node


def _from_1(node: Node, file: h5py.File) -> None:
    package, _, name = node["class"].partition(".")
    if package != "jaxfusion":
        return
    name = _TAGS_OF_1.get(name, name)
    renamed = {"_setup": "setup", **_FIELDS_OF_1.get(name, {})}
    fields = {renamed.get(key, key): value for key, value in node["fields"].items()}
    node.update({"class": f"jaxfusion.{name}", "fields": fields})
    if name == "Rig":
        fields.update(signals={"dict": []}, masks={"dict": []})
    if name == "Setup":
        method = text(file.attrs["method"])
        fields.update(method=method, cleans=method == "kriging")
    if name == "KrigingModel":
        _record_masks(fields, file)
        for key in ("regions", "drifts"):
            fields[key] = _as_tuple(file["arrays"][fields[key]["array"]][()].tolist())


def _as_tuple(values: Any) -> Any:
    return {"tuple": list(map(_as_tuple, values))} if isinstance(values, list) else values


def _record_masks(model: Node, file: h5py.File) -> None:
    """Format 1 knew a permanent mask only as NaN in kriging's mean (variable, node)."""
    rig = model["setup"]["fields"]["rig"]["fields"]
    mean = file["arrays"][model["snapshot_scaling"]["fields"]["mean"]["array"]][()]
    shape = model["tiling"]["fields"]["shape"]["tuple"]
    for variable, mask in zip(sorted(dict(rig["wires"]["dict"])), np.isnan(mean), strict=True):
        if mask.any():
            rig["masks"]["dict"].append([variable, mask.reshape(shape)])


def _from_2(node: Node, _: h5py.File) -> None:
    package, _dot, name = node["class"].partition(".")
    if package != "jaxfusion":
        return
    renamed = _FIELDS_OF_2.get(name, {})
    fields = node["fields"] = {renamed.get(key, key): x for key, x in node["fields"].items()}
    if name == "regression.Kernel":
        del fields["noise"]  # Only the fit read it.
    if name == "AutoModel":  # It had a field for each of its two parts.
        parts = dict(enumerate([fields.pop("kriging"), fields.pop("regression")]))
        kept = {stream: part for stream, part in parts.items() if part is not None}
        fields["models"], fields["streams"] = {"tuple": [*kept.values()]}, {"tuple": [*kept]}
        fields["blends"] = {"tuple": [fields["blends"]] * (len(kept) - 1)}
