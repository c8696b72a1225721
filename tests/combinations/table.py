"""Every kind, estimator, noise model, correction and way of calling, against a known truth.

A cell recovers the truth; or, if a setting is missing, reproduces the other probabilities and says
that it is not unique; or is refused by one of the `REFUSALS`. Anything else is a fault.

    PYTHONPATH=tests python -m combinations.table [choice ...]

runs the whole table, or the cells that have all these choices, such as `channel poisson grad`.
"""

import collections
import functools
import gc
import itertools
import os
import re
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.testing import assert_allclose
from references import random_unitary, slope

import qtomo_jax as qtomo
from qtomo_jax import measurements
from qtomo_jax.estimators.catalogue import METHODS, named_estimator
from qtomo_jax.kinds.base import KINDS, Kind
from qtomo_jax.kinds.figures import Figures
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.noise.base import NAMES
from qtomo_jax.runtime.programs import share_of_maps_used

SHOTS = 1e7
CONFUSION = np.array([[0.95, 0.12], [0.05, 0.88]])
CROSSTALK = np.array([[0.9, 0.25], [0.1, 0.75]])
EFFICIENCY = 0.85

# A qubit of any purity is one ket with white noise, so the rank of one allows every truth.
OPTIONS = {"low-rank": {"rank": 1}}
ESTIMATORS = {x: named_estimator(x, **OPTIONS.get(x, {})) for x in METHODS}
ESTIMATORS["nuts"] = qtomo.BME(
    integrator=qtomo.NUTS(draws=10_000, warmup=150, chains=1, target_accept=0.9)
)
CORRECTIONS = ("none", "readout", "efficiency", "crosstalk", "background")


class Cell(NamedTuple):
    example: str
    noise: str
    correction: str
    estimator: str
    use: str
    coverage: str

    @property
    def tolerance(self):
        """The least of the corrections moves a fit by 0.01."""
        return 5e-3 if self.estimator == "nuts" else 5e-4

    def __str__(self):
        return " ".join(self)


def examples():
    return {name: (x, build) for x in KINDS.values() for name, build in x.examples().items()}


def cells():
    """Those that share compiled programs are neighbours."""
    axes = examples(), NAMES, CORRECTIONS, ESTIMATORS, USES, ("complete", "incomplete")
    every = itertools.starmap(Cell, itertools.product(*axes))
    # NUTS is slow to compile, and takes a measurement's corrections just as quadrature does.
    # Beyond one qubit's state, it is all that "bayes" stands for.
    every = (x for x in every if x.estimator != "bayes" or not _has_inputs(x))
    return [x for x in every if x.estimator != "nuts" or x.correction == "none"]


# Each has a reason, the cells that it covers, and the advice that the error must give.
REFUSALS = [
    (
        "expectation values count no losses",
        lambda x: x.example == "lossy-channel" and x.noise == "gaussian",
        "Give the counts",
    ),
    (
        "a detector's fit includes its errors",
        lambda x: x.example == "detector" and x.correction not in ("none", "background"),
        r"Fit the raw counts with detector\(probes\) alone",
    ),
    (
        "expectation values have no crosstalk",
        lambda x: x.noise == "gaussian" and x.correction == "crosstalk",
        "Use with_readout",
    ),
    (
        "lossy detectors cannot count a channel's losses",
        lambda x: x[:3] == ("lossy-channel", "poisson", "crosstalk"),
        "leave out lost=True",
    ),
    (
        "counts of every run are not Poisson",
        lambda x: x.example in ("detector", "lossy-channel") and x.noise == "poisson",
        'Leave out likelihood="poisson"',
    ),
    (
        "a detector is fitted to counts alone",
        lambda x: x.example == "detector" and x.noise == "gaussian",
        "Leave it out",
    ),
    (
        "expectation values have no background",
        lambda x: x.noise == "gaussian" and x.correction == "background",
        "Correct the values",
    ),
    (
        "LowRank is for states alone",
        lambda x: x.estimator == "low-rank" and _has_inputs(x),
        r"LowRank is for states.* with MLE\(\)",
    ),
]


def _has_inputs(cell):
    return cell.example in ("channel", "lossy-channel", "detector")


def refusal(cell):
    return next(((why, advice) for why, covers, advice in REFUSALS if covers(cell)), None)


def verdict(cell, *, shares_programs=False):
    """How a sound cell ended. A fault raises.

    If it `shares_programs`, a corrected measurement has the other corrections too, at values that
    change nothing, so that all of them compile once. A plain fit always has its own alone.
    """
    rule, idle = refusal(cell), ()
    if shares_programs and not rule and cell.correction != "none" and cell.use != "plain":
        idle = tuple(x for x in CORRECTIONS if not refusal(cell._replace(correction=x)))
    with warnings.catch_warnings(action="error"):
        try:
            USES[cell.use](_experiment(*cell[:3], idle), cell)
        except qtomo.InputError as error:
            assert rule, f"no rule allows this refusal: {error}"
            assert re.search(rule[1], str(error)), f"it does not say {rule[1]!r}: {error}"
            return f"refused: {rule[0]}"
    assert not rule, "it was not refused, so its rule is out of date"
    return "recovered" if cell.coverage == "complete" else "not unique"


def pairs(cell):
    return set(itertools.combinations(enumerate(cell), 2))


def covering(seed=0):
    """Cells that hold every pair of choices. Each is the one that adds most for what it compiles.

    A pair is left to a refused cell only if no other cell has it.
    """
    every, chosen, seen, compiled = cells(), [], set(), set()
    order = np.random.default_rng(seed).permutation(len(every))
    programs = {every[x]: _programs(every[x]) for x in order}

    def worth(cell):
        return len(left[cell]) / (0.3 + sum(x[0] for x in programs[cell] - compiled))

    for is_refused in False, True:
        left = {x: pairs(x) for x in programs if bool(refusal(x)) == is_refused}
        while left := {x: new for x, old in left.items() if (new := old - seen)}:
            chosen.append(best := max(left, key=worth))
            seen |= left[best]
            compiled |= programs[best]
    return sorted(chosen, key=every.index)


def _programs(cell):
    """What a cell compiles, each with about how many seconds that takes."""
    use = {"jit": "grad", "save": "analyse"}.get(cell.use, cell.use)
    own = {(3, *cell[:4], use)}
    return own | {(12, *cell[:3])} if use == "analyse" else own


# The experiment, in NumPy


class Apparatus(NamedTuple):
    measurement: qtomo.measurements.Measurement
    dark_counts: np.ndarray | None

    def data(self, noise, counts, exposure):
        background = None if self.dark_counts is None else exposure[:, None] * self.dark_counts
        options = {"exposure": exposure if noise == "poisson" else None, "background": background}
        return qtomo.Data(self.measurement, counts, likelihood=noise, **options)


class Experiment:
    """A measurement with its correction, and the counts that it gives for a family of truths."""

    def __init__(self, example, noise, correction, idle):
        self.kind, build = examples()[example]
        qubit = measurements.pauli(1)
        if noise == "gaussian":
            qubit = qtomo.from_expectations(list("XYZ"), np.zeros(3), 1.0).measurement
        self.noise, self.idle = noise, idle
        measurement = ideal = build(qubit)
        assert unknown_of(ideal).kind == self.kind.name, "the kind needs examples of its own"
        # Only Poisson counts allow for lossy detectors, and they hide a loss that all share.
        mixing, no_mixing = CROSSTALK, np.eye(2)
        if noise == "poisson":
            mixing, no_mixing = CROSSTALK * [[0.9], [0.6]], 0.9 * no_mixing
        for name, correct, value, neutral in [
            ("readout", measurements.with_readout, CONFUSION, np.eye(2)),
            ("crosstalk", measurements.with_crosstalk, mixing, no_mixing),
            ("efficiency", measurements.with_efficiency, EFFICIENCY, 1.0),
        ]:
            if name in (correction, *idle):
                measurement = correct(measurement, value if name == correction else neutral)
        generator, shape = np.random.default_rng(0), measurement.shape
        self.times = generator.uniform(0.5, 1.5, shape[0])
        self.dark_counts = (
            generator.uniform(0.02, 0.2, shape) * SHOTS * (correction == "background")
        )
        has_background = "background" in (correction, *idle)
        self.apparatus = Apparatus(measurement, self.dark_counts if has_background else None)
        # Poisson counts change what a channel's measurement can tell.
        self.measurement = self.apparatus.data(noise, np.ones(shape), self.times).measurement
        self.unknown = unknown_of(self.measurement)
        self.rule, self.offset = _born_rule(ideal, correction, mixing)
        keys = jax.random.split(jax.random.key(1))
        self.ends = [np.asarray(self.kind.random_truth(x, self.unknown)) for x in keys]

    def truth(self, place):
        """White noise keeps it off the boundary, where a posterior's mean would be biased."""
        unknown, (first, last) = self.unknown, self.ends
        matrix = unknown.checked((1 - place) * first + place * last, "truth")
        return unknown.shown(0.8 * matrix + 0.2 * np.eye(unknown.dim) / unknown.dim)

    def chances(self, shown):
        return (self.rule @ shown.ravel()).real + self.offset

    def shares(self, shown, exposure):
        """All that the counts can tell."""
        signal = (exposure[:, None] > 0) * self.chances(shown)
        return signal / signal.max() if self.noise == "poisson" else signal

    def exposure(self, cell):
        """An incomplete measurement misses its last setting, and so keeps its shape."""
        times = np.append(self.times[:-1], self.times[-1] * (cell.coverage == "complete"))
        # A short chain cannot cross the thin posterior of many shots and a missing setting.
        return times / (3000 if cell.estimator == "nuts" else 1)

    def counts(self, place, exposure):
        return exposure[:, None] * (SHOTS * self.chances(self.truth(place)) + self.dark_counts)


_experiment = functools.lru_cache(2)(Experiment)


def _born_rule(ideal, correction, mixing):
    """The probabilities are rule @ truth.ravel() + offset."""
    unknown = unknown_of(ideal)
    if unknown.kind == "detector":
        rule = np.einsum("pji,ok->pokij", ideal.inputs.matrices(), np.eye(ideal.shape[1]))
        return rule.reshape(*ideal.shape, -1), 0
    effects = np.asarray((ideal.output if unknown.input_dims else ideal).effects())
    identity = np.eye(effects.shape[-1])
    if correction == "efficiency":
        at_random = np.einsum("soii,jk->sojk", effects, identity) / len(identity)
        effects = EFFICIENCY * effects + (1 - EFFICIENCY) * at_random
    if matrix := {"readout": [CONFUSION], "crosstalk": [mixing]}.get(correction):
        effects = np.einsum("ro,soij->srij", *matrix, effects)
    offset = np.zeros(ideal.shape)
    if unknown.lost_levels:
        effects = np.concatenate([effects, -effects.sum(1, keepdims=True)], 1)
        offset[:, -1] = 1
    # A state is the Choi matrix of a channel whose input has one level.
    inputs = ideal.inputs.matrices() if unknown.input_dims else np.ones((1, 1, 1))
    return np.einsum("pab,soji->psoaibj", inputs, effects).reshape(*ideal.shape, -1), offset


# The uses

PLACES = (0.2, 0.9)


def _estimate(apparatus, counts, exposure, noise, estimator):
    estimator, data = ESTIMATORS[estimator], apparatus.data(noise, counts, exposure)
    key = jax.random.key(0) if estimator.needs_key(data) else None
    return qtomo.estimate(data, estimator, key=key)


def _shown(fit):
    return getattr(fit, KINDS[fit.kind].matrix[1])


def _check_matrix(experiment, cell, shown, place):
    truth, exposure = experiment.truth(place), experiment.exposure(cell)
    assert np.isfinite(shown).all(), "the fit is not finite"
    found, expected = (experiment.shares(x, exposure) for x in (shown, truth))
    assert_allclose(found, expected, atol=cell.tolerance, err_msg="the probabilities")
    if cell.coverage == "complete":
        assert_allclose(shown, truth, atol=cell.tolerance, err_msg="the matrix")


def _status(cell):
    """A posterior is unique whatever was measured, and its width tells what was not."""
    is_posterior = isinstance(ESTIMATORS[cell.estimator], qtomo.BME)
    return "converged" if cell.coverage == "complete" or is_posterior else "not unique"


def _check_fit(experiment, cell, fit, place):
    _check_matrix(experiment, cell, np.asarray(_shown(fit)), place)
    assert str(fit.status) == _status(cell), f"the status is {fit.status}"
    assert (fit.kind, fit.likelihood) == (experiment.kind.name, cell.noise)
    if isinstance(fit, qtomo.Posterior):
        width = np.linalg.eigvalsh(fit.covariance)[-1] ** 0.5
        narrow = 5 * cell.tolerance * experiment.unknown.inputs  # a Choi matrix has that trace
        assert width < narrow if cell.coverage == "complete" else width > 0.1, width


def _eagerly(experiment, cell, places):
    exposure = experiment.exposure(cell)
    counts = np.vectorize(lambda x: experiment.counts(x, exposure), signature="()->(s,o)")(places)
    with warnings.catch_warnings(record=True, action="always", category=qtomo.FitWarning) as caught:
        fit = _estimate(experiment.apparatus, counts, exposure, cell.noise, cell.estimator)
    for index, place in np.ndenumerate(places):
        _check_fit(experiment, cell, fit[index] if index else fit, place)
    said = [str(x.message) for x in caught]
    assert ["not unique" in x for x in said] == [True] * (_status(cell) == "not unique"), said


def _plain(experiment, cell):
    _eagerly(experiment, cell, PLACES[0])


def _batch(experiment, cell):
    _eagerly(experiment, cell, PLACES)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _mapped(apparatus, counts, exposure, noise, estimator):
    return jax.vmap(lambda each: _estimate(apparatus, each, exposure, noise, estimator))(counts)


def _vmap(experiment, cell):
    exposure = experiment.exposure(cell)
    counts = np.array([experiment.counts(x, exposure) for x in PLACES])
    fits = _mapped(experiment.apparatus, counts, exposure, cell.noise, cell.estimator)
    for index, place in enumerate(PLACES):
        _check_fit(experiment, cell, fits[index], place)


class Determined(NamedTuple):
    """A figure that the counts fix: of the probabilities and, if none is missing, of the matrix."""

    rule: np.ndarray
    weights: np.ndarray
    direction: np.ndarray

    @classmethod
    def of(cls, experiment, exposure):
        direction = (experiment.truth(1) - experiment.truth(0)).ravel()
        rule = experiment.rule * (exposure > 0)[:, None, None]
        return cls(rule, (rule @ direction).real, direction * (exposure[-1] > 0))

    def __call__(self, shown):
        signal, of_matrix = (self.rule @ shown.ravel()).real, self.direction.conj() @ shown.ravel()
        # The scale of Poisson counts is not known.
        return (self.weights * signal).sum() / (signal**2).mean() ** 0.5 + of_matrix.real


@functools.partial(jax.jit, static_argnums=(4, 5))
@functools.partial(jax.grad, has_aux=True)
def _differentiated(counts, apparatus, exposure, figure, noise, estimator):
    """One program serves jit and grad."""
    fit = _estimate(apparatus, counts, exposure, noise, estimator)
    return figure(_shown(fit)), fit


def _gradient_and_fit(experiment, cell):
    exposure = experiment.exposure(cell)
    counts, figure = experiment.counts(PLACES[0], exposure), Determined.of(experiment, exposure)
    return _differentiated(
        counts, experiment.apparatus, exposure, figure, cell.noise, cell.estimator
    )


def _jit(experiment, cell):
    _check_fit(experiment, cell, _gradient_and_fit(experiment, cell)[1], PLACES[0])


def _grad(experiment, cell):
    """Along the family of truths, the fit's figure must change as the truth's does."""
    gradient, exposure = (
        np.asarray(_gradient_and_fit(experiment, cell)[0]),
        experiment.exposure(cell),
    )
    assert np.isfinite(gradient).all(), "the gradient is not finite"
    figure = Determined.of(experiment, exposure)
    found = slope(lambda x: np.vdot(gradient, experiment.counts(x, exposure)), PLACES[0], 1, 1e-5)
    expected = slope(lambda x: figure(experiment.truth(x)), PLACES[0], 1, 1e-5)
    # A sampler's derivative is a covariance, good to about √(2 / effective draws).
    assert_allclose(found, expected, rtol=0.25 if cell.estimator == "nuts" else 2e-3)


def _target(experiment):
    unknown = experiment.unknown
    if type(experiment.kind).target is Kind.target:
        return None
    return (
        random_unitary(2, unknown.inputs)
        if unknown.input_dims
        else random_unitary(2, unknown.dim)[0]
    )


@functools.lru_cache(2)
def _results(experiment, cell):
    exposure = experiment.exposure(cell)
    data = experiment.apparatus.data(cell.noise, experiment.counts(PLACES[0], exposure), exposure)
    options = {"seed": 0, "target": _target(experiment), **_error_options(experiment, cell)}
    return qtomo.analyse(data, ESTIMATORS[cell.estimator], **options)


def _error_options(experiment, cell):
    """Test inversion is slow, and ignores the estimator, so shared programs leave it to MLE."""
    if isinstance(ESTIMATORS[cell.estimator], qtomo.BME):
        return {}
    if cell.estimator == "mle" or not experiment.idle:
        return {"resamples": 100}
    if cell.coverage == "complete":
        return {"error_method": "bootstrap", "resamples": 100}
    return {"error_method": "none"}


def _true_figures(experiment):
    unknown, target = experiment.unknown, _target(experiment)
    if target is not None:
        options = {"right": "-i", "as_factor": False}
        target = experiment.kind.target(experiment.measurement, target, "target", **options)
    figures, matrix = (
        Figures(unknown, target),
        unknown.checked(experiment.truth(PLACES[0]), "truth"),
    )
    values = _evaluated(figures.vector, matrix / np.trace(matrix))
    return dict(zip(figures.records, values.tolist(), strict=True))


_evaluated = jax.jit(lambda function, matrix: function(matrix))


def _check_summary(experiment, cell, summary):
    _check_matrix(experiment, cell, _shown(summary), PLACES[0])
    assert summary.status == _status(cell), f"the status is {summary.status}"
    assert (summary.kind, summary.likelihood) == (experiment.kind.name, cell.noise)
    assert not summary.goodness["suspect"], "exact counts are called suspect"


def _analyse(experiment, cell):
    (summary,) = _results(experiment, cell._replace(use=""))
    _check_summary(experiment, cell, summary)
    truths, is_complete = _true_figures(experiment), cell.coverage == "complete"
    assert list(summary.metrics) == list(truths)
    if is_complete:
        # The mode here has two levels, both filled, so it rightly presses against its cut.
        expected = [True] * (summary.kind == "mode")
        assert ["the cut" in x for x in summary.warnings] == expected, summary.warnings
    if (unbiased := summary.unbiased_fidelity) and "fidelity" in truths:
        if is_complete or unbiased["value"] is not None:
            assert_allclose(unbiased["value"], truths["fidelity"], atol=cell.tolerance)
        assert (unbiased["lower_bound"] or 0) <= truths["fidelity"]
    if _error_options(experiment, cell).get("error_method") == "none":
        return
    for name, truth in truths.items():
        found = summary.metrics[name]
        low, high = found["interval"]
        assert low <= truth <= high, f"the interval of {name}, {low} to {high}, misses {truth}"
        if is_complete:
            assert_allclose(found["value"], truth, atol=cell.tolerance, err_msg=name)
            assert 0 < found["error"] < high - low < 30 * cell.tolerance, (
                f"the error bars of {name}: {found}"
            )


def _save(experiment, cell):
    results = _results(experiment, cell._replace(use=""))
    with tempfile.TemporaryDirectory() as folder:
        results.save(path := Path(folder, "results.json"))
        loaded = qtomo.load(path)
    np.testing.assert_equal(vars(loaded[0]), vars(results[0]))
    assert repr(loaded) == repr(results) and not re.search(r"\bnan\b", repr(loaded))
    _check_summary(experiment, cell, loaded[0])


USES = {x.__name__[1:]: x for x in (_plain, _batch, _jit, _vmap, _grad, _analyse, _save)}


def main(choices):
    import conftest  # the precision and the cache of the tests

    os.environ.setdefault("XLA_FLAGS", conftest.QUICK_XLA_FLAGS)
    tally = collections.Counter()
    for cell in (x for x in cells() if set(choices) <= set(x)):
        if not refusal(cell) and share_of_maps_used() > 0.5:
            jax.clear_caches()
            gc.collect()
        try:
            tally[verdict(cell, shares_programs=True)] += 1
        except Exception as error:
            tally["FAULT"] += 1
            said = " ".join("".join(traceback.format_exception_only(error)).split())
            print(f"FAULT {cell}: {said[:400]}", flush=True)
    for name, count in sorted(tally.items()):
        print(f"{count:6,} {name}")
    print(f"{tally.total():6,} cells in {time.process_time() / 60:.1f} CPU-minutes")
    return not tally or "FAULT" in tally


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
