"""`validate` for one method, and `compare_methods` for several."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike, check_output
from jaxfusion.methods import DEFAULT_METHOD, METHODS, Method
from jaxfusion.metrics.error import Region
from jaxfusion.pipeline.fitting import as_method, report_unused
from jaxfusion.plots.canvas import new_figure
from jaxfusion.validation.report import write_report
from jaxfusion.validation.scoring import Validation, validations
from jaxfusion.validation.trial import Trial


def validate(
    measured: Measurements | Sequence[Measurements],
    method: str | Method = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Validation]:
    """Estimate a method's NRMSE from the measurements alone, by holding out snapshots.

    Args:
        measured: one record, or a list of runs of one rig, which are fitted and scored together.
        method: a method, or its name.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first. By default, the method decides.
        report: an HTML file to write the evidence to. This needs matplotlib.
        overwrite: whether the report may replace a file that exists.
        **options: the method's options.

    Returns:
        By variable, the estimate of the true NRMSE as `.nrmse`, with `.held_out_nrmse`,
        `.held_out`, `.coverage`, `.caveats` and `.reliable`.
    """
    method = as_method(method, options)
    if report is not None:
        if check_output(report, overwrite).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{report}: the report is a web page. End its name in .html.")
        new_figure(1, 1)  # Miss matplotlib before the work, and not after it.
    trial = Trial.of(measured, homogeneous, region, method.cleans if clean is None else clean)
    model, held = trial.fit(method)
    report_unused(model, model.setup.rig)
    results = _announced(method, validations(trial, model, held))
    if report is not None:
        write_report(report, overwrite, trial, method, model, held, results)
    return results


def compare_methods(
    measured: Measurements | Sequence[Measurements],
    methods: Iterable[str | Method] = METHODS,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool = True,
) -> dict[str, dict[str, Validation]]:
    """Validate several methods, on the same cleaned data and held-out snapshots.

    Args:
        measured: one record, or a list of runs of one rig.
        methods: methods or their names. One that refuses the data is left out, with a warning.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first.

    Returns:
        The estimates by the method's name, and then by variable. A repeated name gets a number.
    """
    chosen = [as_method(method, {}) for method in methods]
    trial, results = Trial.of(measured, homogeneous, region, clean), {}
    for place, method in enumerate(chosen, 1):
        earlier = [other.name for other in chosen[:place]].count(method.name)
        try:
            found = _announced(method, validations(trial, *trial.fit(method)))
            results[method.name + f" {earlier}" * (earlier > 1)] = found
        except InputError as error:
            warn(f"leaving out {method.name!r}: {error}")
    return results


def _announced(method: Method, results: dict[str, Validation]) -> dict[str, Validation]:
    """Warn once of each caveat, with the variables that it touches."""
    for caveat in dict.fromkeys(text for found in results.values() for text in found.caveats):
        names = ", ".join(name for name, found in results.items() if caveat in found.caveats)
        warn(f"the error of {method.name!r} in {names} may be well above this estimate: {caveat}")
    return results
