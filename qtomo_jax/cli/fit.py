"""`qtomo fit`."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qtomo_jax.cli import options as shared
from qtomo_jax.cli.options import PRIORS, STATES, Seed
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.errors import InputError
from qtomo_jax.report.terminal import Instalments, meanwhile
from qtomo_jax.storage.atomic import write_each

_METHODS = (
    "The estimator: mle, linear, projected, least-squares, fisher, bayes, low-rank, or your own "
    "as module:Class."
)
_TARGETS = (
    f"A state to compare with: {STATES} For a channel, a gate: identity, h, cx, cz, swap, rx90, a "
    "product such as h,i, or a file. For a gate set, such as 'Gx=rx90 Gy=ry90'. "
    "For a mode: fock:1, coherent:1+2i, cat:2, odd-cat:2, squeezed:0.5 or thermal:0.3."
)
_REFERENCE = "The gate's experiment without the gate. Inputs and readout are then fitted too."
_LINDBLAD = "Fit one Hamiltonian and its rates of decay to a gate's scan along a delay."
_EFFICIENCY = (
    "Detector efficiency η: with probability 1 − η a shot gives a random outcome. For a mode, the "
    "share of photons that survive."
)
_ERRORS = (
    "How to find error bars. auto gives intervals by test inversion if that takes under a "
    "minute, and interval always. The others are bootstrap, propagate and none."
)


def fit(
    files: Annotated[list[Path] | None, Argument(help="Files of counts.")] = None,
    example: Annotated[str | None, Option(help="Fit the example james2001.")] = None,
    target: Annotated[str | None, Option(help=_TARGETS)] = None,
    reference: Annotated[Path | None, Option(help=_REFERENCE)] = None,
    lindblad: Annotated[bool, Option("--lindblad", help=_LINDBLAD)] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON, and nothing else.")] = False,
    plot: Annotated[Path | None, Option(help="Write a .png, .pdf or .svg picture.")] = None,
    report: Annotated[Path | None, Option(help="Write a self-contained HTML page.")] = None,
    out: Annotated[Path | None, Option(help="Save the results as .json, or a .csv table.")] = None,
    method: Annotated[str, Option(help=_METHODS)] = "mle",
    prior: Annotated[str | None, Option(help=f"The prior of bayes or mle: {PRIORS}")] = None,
    rank: Annotated[str | None, Option(help="A limit on the rank, or auto.")] = None,
    starts: Annotated[int | None, Option(help="The most random starts of a low-rank fit.")] = None,
    tol: Annotated[float | None, Option(help="The log-likelihood gap to stop at.")] = None,
    max_steps: Annotated[int | None, Option(help="The most steps of the solver.")] = None,
    errors: Annotated[str, Option(help=_ERRORS)] = "auto",
    resamples: Annotated[int | None, Option(help="How many data sets the bootstrap draws.")] = None,
    confidence: Annotated[float, Option(help="The level of intervals and bounds.")] = 0.95,
    angle_error: Annotated[
        float | None, Option(help="The error of each waveplate's angle, in degrees.")
    ] = None,
    seed: Seed = 0,
    readout: shared.Readout = None,
    efficiency: Annotated[float | None, Option(help=_EFFICIENCY)] = None,
    shots: Annotated[
        float | None, Option(help="The shots of each setting, if the file holds frequencies.")
    ] = None,
    qubits: shared.Qubits = None,
    postselect: shared.Postselect = None,
    bit_order: shared.BitOrder = "big",
    right: shared.Right = "-i",
    conf: shared.Conf = None,
    sheet: shared.Sheet = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
    column: shared.Column = None,
    time: shared.Time = None,
    settings: shared.SettingNames = None,
    inputs: shared.InputNames = None,
    pool: shared.Pool = None,
    prepared: shared.Prepared = None,
    measured_qubits: shared.MeasuredQubits = None,
    dataset: shared.Dataset = None,
    first_plate: shared.FirstPlate = None,
    port: shared.Port = None,
    angles_from: shared.AnglesFrom = None,
    angles_towards: shared.AnglesTowards = None,
    levels: shared.Levels = None,
    vacuum_variance: shared.VacuumVariance = None,
    phase_sign: shared.PhaseSign = None,
    precision: shared.Precision = "auto",
) -> None:
    """Reconstruct the state, gate, detector, mode or gate set behind counts, with error bars."""
    reading = shared.reading_options(locals())
    if bool(files) == (example is not None):
        raise InputError("give a file of counts, or --example james2001, but not both")
    if angle_error is not None and not 0 <= angle_error <= 90:
        raise InputError(f"--angle-error: expected from 0 to 90 degrees, got {angle_error}")
    configure_jax(precision)
    from qtomo_jax.cli.inputs import gather
    from qtomo_jax.estimators.catalogue import named_estimator
    from qtomo_jax.estimators.estimate import check_estimator
    from qtomo_jax.gate_sets.counts import Counts
    from qtomo_jax.io.sources import named_errors
    from qtomo_jax.kinds.summary import Summary
    from qtomo_jax.measurements import with_efficiency
    from qtomo_jax.measurements.base import unknown_of
    from qtomo_jax.model.data import replace
    from qtomo_jax.report.analyse import summarise
    from qtomo_jax.report.models.choice import is_of_model
    from qtomo_jax.report.options import Options
    from qtomo_jax.report.results import Results, as_json_text, picture_kind
    from qtomo_jax.report.text import opening, values_so_far
    from qtomo_jax.runtime.precision import is_single
    from qtomo_jax.storage.atomic import check_outputs
    from qtomo_jax.uncertainty.arguments import with_shots

    limit = int(rank) if rank and rank.isdecimal() else rank
    estimator = named_estimator(
        method, prior=prior, rank=limit, starts=starts, tol=tol, max_steps=max_steps
    )
    radians = None if angle_error is None else math.radians(angle_error)
    wanted = seed, errors, resamples, confidence, radians, any((plot, report, out))
    options = Options(estimator, *wanted, target=target, target_option="--target", right=right)
    sources, checksums = gather(files or [], example, conf, reading | {"efficiency": efficiency})
    if reference is not None:
        (_, without), *others = (
            found := gather([reference], None, None, reading | {"dataset": None})
        )[0]
        if others:
            raise InputError(f"--reference: the data sets of {reference} have unlike measurements")
        without = without if shots is None else with_shots(without, shots)
        options, checksums = dataclasses.replace(options, reference=without), checksums | found[1]
    if lindblad:
        delay = reading["columns"].get("delay", [""])[0]
        options = dataclasses.replace(options, lindblad=not delay or delay.isdecimal() or delay)
    check_outputs([plot, report, out], [*checksums, target])
    if plot is not None:
        picture_kind(plot)
    results = Results([], checksums)
    data_sets = sum(math.prod(data.counts.shape[:-2]) for _, data in sources)
    output = Instalments()

    def preview(summaries: list[Summary]) -> None:
        if data_sets == 1:
            output.begin(opening(summaries[0]))
        meanwhile(values_so_far(summaries))

    options = dataclasses.replace(
        options, data_sets=data_sets, preview=None if as_json else preview
    )
    for name, data in sources:
        with named_errors(name):
            if not isinstance(data, Counts):
                check_estimator(estimator, data, takes_factor=True)
                data = data if shots is None else with_shots(data, shots)
                if efficiency is not None and unknown_of(data.measurement).kind != "mode":
                    data = replace(data, measurement=with_efficiency(data.measurement, efficiency))
            elif (shots, efficiency) != (None, None):
                raise InputError("a gate set takes neither --shots nor --efficiency")
            summaries = summarise(data, name, options)
        results.summaries += summaries
        for summary in summaries * (is_single() and not is_of_model(data, options)):
            summary.notes.append("This was computed in single precision.")
    wanted_files = (out, results.save), (plot, results.plot), (report, results.report)
    outputs = [functools.partial(write, path) for path, write in wanted_files if path is not None]
    write_each(
        [lambda: output.finish(as_json_text(results) if as_json else repr(results)), *outputs]
    )
    if any(summary.status != "converged" for summary in results):
        raise typer.Exit(1)
