"""A paragraph of methods for a paper, worded from what an analysis did."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from qtomo_jax import __version__
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary, figure_of
from qtomo_jax.measurements.observables import Observables
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.model.data import Data, are_frequencies, clouds
from qtomo_jax.model.modes import ERRORS_FROM_SCATTER
from qtomo_jax.noise.choice import MODELS
from qtomo_jax.numerics.formatting import percent
from qtomo_jax.report.corrections import corrections
from qtomo_jax.report.error_bars import INVERSION
from qtomo_jax.report.options import Options

_ESTIMATORS = {
    "MLE": "maximum likelihood",
    "LinearInversion": "linear inversion, with no constraint of positivity",
    "ProjectedInversion": "linear inversion, projected on the physical set",
    "LeastSquares": "weighted least squares over the physical set",
    "FisherDistance": "the least Fisher distance (Schmied 2016)",
    "BME": "the Bayesian mean",
    "LowRank": "maximum likelihood over a factor of low rank",
}


def methods(summaries: Sequence[Summary], data: Data, options: Options) -> str:
    """For the data sets of one batch, which were all treated alike."""
    parts = (
        _experiment(summaries, data),
        _fit(summaries, data, options),
        _errors(summaries, options),
    )
    return " ".join(sentence for part in parts for sentence in part)


def _experiment(summaries: Sequence[Summary], data: Data) -> Iterator[str]:
    first, counts = summaries[0], np.asarray(data.counts)
    subject = KINDS[first.kind].describe(first.dims, first.input_dims)
    subject = subject if first.kind in subject else f"the {first.kind} of {subject}"
    measured = counts.any(-1) if counts.shape[-1] > 1 else np.ones(counts.shape[:-1], bool)
    if data.exposure is not None:
        measured &= np.broadcast_to(np.asarray(data.exposure) > 0, counts.shape).any(-1)
    settings = "probes" if first.kind == "detector" else "combinations of input and setting"
    settings = (
        f"{_span(measured.sum(-1))} {settings if first.input_dims else 'measurement settings'}"
    )
    if parts_within(data.measurement, Observables) and (counts.sum(-1) <= 1 + 1e-6).all():
        source = "expectation values"
    elif not data.noise.counts_events:
        source = "expectation values and their standard errors"
    elif are_frequencies(data):
        source = "relative frequencies"
    else:
        source = f"{_span(counts.sum((-2, -1)))} counts"
    swept = f" along {' and '.join(data.coordinates)}" * bool(data.coordinates)
    each = f", for each of {len(summaries):,} data sets{swept}," * (len(summaries) > 1)
    software = f"qtomo_jax {__version__}"
    yield f"We reconstructed{each} {subject} from {source} in {settings}, with {software}."
    yield from (x for x in data.notes if x.startswith("Post-selection"))
    if clouds(data):
        yield "Each shot was classified by the linear discriminant of calibration shots."


def _fit(summaries: Sequence[Summary], data: Data, options: Options) -> Iterator[str]:
    rate = ", with a fitted rate" * (summaries[0].rate is not None)
    noise = f"The noise was taken to be {MODELS[data.likelihood].title}{rate}"
    yield f"The estimate was found by {_estimator(options.estimator)}. {noise}."
    for note in corrections(data):
        yield note.replace("The fit corrects for", "The model of the measurement included")
    gaps = [x.gap for x in summaries if x.gap is not None]
    if failed := [x.status for x in summaries if x.status != "converged"]:
        which = "The fit" if len(summaries) == 1 else f"Of the fits, {len(failed):,}"
        yield f"{which} ended with the status {' or '.join(map(repr, dict.fromkeys(failed)))}."
    elif len(gaps) == len(summaries) and _is_plain_maximum(options.estimator):
        yield f"The log-likelihood is certified to be within {max(*gaps, 1e-6):.2g} of its maximum."


def _is_plain_maximum(estimator: Estimator) -> bool:
    has_options = any(getattr(estimator, x, None) is not None for x in ("prior", "rank"))
    return _is_ours(estimator) and type(estimator).__name__ == "MLE" and not has_options


def _is_ours(estimator: object) -> bool:
    return type(estimator).__module__.startswith("qtomo_jax.")


def _estimator(estimator: Estimator) -> str:
    name = type(estimator).__name__
    if not _is_ours(estimator) or name not in _ESTIMATORS:
        return f"the estimator {name}"
    words = _ESTIMATORS[name]
    if (prior := getattr(estimator, "prior", None)) is not None:
        call = re.sub(r"\s+", " ", repr(prior)).replace("_Usual", "Bures").removesuffix("()")
        words += f", {'under' if name == 'BME' else 'weighted by'} the prior {call}"
    if (rank := getattr(estimator, "rank", None)) is not None:
        words += (
            ", at the least rank that fits" if rank == "auto" else f", at a rank of at most {rank}"
        )
    return words


def _errors(summaries: Sequence[Summary], options: Options) -> Iterator[str]:
    first, level = summaries[0], percent(options.confidence)
    if first.error_method is None:
        yield "No error bars were computed."
    else:
        yield f"Each error is one standard deviation ({first.error_method})."
    if method := first.interval_method:
        how = "inverting tests on data that were simulated from the model"
        yield f"The {level} intervals are from {method.replace(INVERSION, how)}."
    tests = [x.goodness for x in summaries if x.goodness and x.goodness["degrees_of_freedom"]]
    if suspect := [x for x in tests if x["suspect"]]:
        which = "the data" if len(summaries) == 1 else f"{len(suspect):,} of the data sets"
        factors = np.array([x.get("excess_scatter") or 1 for x in suspect])
        widened = f", so the intervals were widened by a factor of {_span(factors, '.3g')}"
        yield f"This noise cannot explain {which}{widened * bool(method and factors.max() > 1)}."
    elif any(x.startswith(ERRORS_FROM_SCATTER) for x in first.notes):
        yield "The error of each point was estimated from the scatter about a linear fit."
    elif tests:
        yield "A test of the fit found no more scatter than this noise explains."
    fidelities = [figure_of(first, x).title for x in first.metrics if "fidelity" in x]
    if first.target is not None and fidelities:
        yield f"The {fidelities[0]} is in the squared convention, and the target is {first.target}."


def _span(values: np.ndarray, form: str = ",.10g") -> str:
    return " to ".join(dict.fromkeys(f"{x:{form}}" for x in (values.min(), values.max())))
