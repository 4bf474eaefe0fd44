"""Fitted models in HDF5, and the checks that refuse a damaged one.

The dataset `tree` is JSON. It holds the checksum of each array, and has one of its own.
"""

import dataclasses
import json
import zlib
from typing import Any

import h5py
import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.io.atomic import PathLike
from jaxfusion.io.foreign import Templates
from jaxfusion.io.hdf5 import create_file, format_of
from jaxfusion.io.migrations import migrated
from jaxfusion.io.trees import Decoder, encode
from jaxfusion.methods.base import (
    Model,
    evaluate,
    learned_part,
    on_clocks,
    retimed,
    without_clocks,
)
from jaxfusion.methods.contract import Data, check_result

_FIRST_WITH_CHECKSUMS = 3
_TRIAL_INSTANTS = 2


def write_model(path: PathLike, model: Model) -> None:
    attributes = {"method": model.method, "options": model.setup.options}
    stored = dataclasses.replace(without_clocks(learned_part(model)), setup=model.setup)
    with create_file(path, "model", attributes | model.attributes()) as file:
        text = json.dumps(encode(stored, file.create_group("arrays"))).encode()
        file["tree"] = np.bytes_(text)
        file["tree"].attrs["crc32"] = zlib.crc32(text)


def read_model(file: h5py.File, like: Any = None) -> Model:
    """Read a model, which may have yet to be prepared. See `load` for `like`."""
    templates, written = Templates(like), format_of(file)
    try:
        text, checksum = file["tree"][()], file["tree"].attrs.get("crc32")
        if checksum not in (None, zlib.crc32(text)):
            raise ValueError("its tree fails its checksum")
        model = Decoder(file["arrays"], templates)(migrated(json.loads(text), written, file))
        model = on_clocks(model, model.setup.clocks)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OSError, RuntimeError) as error:
        raise _damaged(str(error)) from None
    if checksum is None and written >= _FIRST_WITH_CHECKSUMS:
        raise _damaged("its tree has lost its checksum")
    return _tried(model) if checksum is None else model


def _tried(model: Model) -> Model:
    """Return a model prepared, after tracing an estimate to see that its arrays fit together.

    That is all that can be checked of a file with no checksums.
    """
    rig, clocks = model.setup.rig, model.setup.clocks

    def blank(names: Any, times: np.ndarray, shape_of: Any) -> dict[str, Any]:
        return {x: jax.ShapeDtypeStruct((len(times), *shape_of(x)), np.float32) for x in names}

    try:
        model = retimed(model, clocks)
        needs, instants = model.needs(), min(len(clocks.output), _TRIAL_INSTANTS)
        plan = model.plan(dataclasses.replace(clocks.whole, output=slice(0, instants)))
        data = Data(
            blank(needs.snapshots, clocks.snapshots, lambda _: rig.shape),
            blank(needs.probes, clocks.probes, lambda _: [len(rig.nodes)]),
            blank(needs.signals, clocks.signals, lambda name: [rig.signals[name]]),
        )
        mean, std = jax.eval_shape(lambda data: evaluate(model, data, plan), data)
        check_result(model.setup, needs, instants, mean, std)
        model.attributes()
    except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise _damaged(f"an array has the wrong shape or values: {cause}") from error
    return model


def _damaged(cause: str) -> InputError:
    return InputError(f"the model is damaged ({cause}). Copy it again, or fit and save it again.")
