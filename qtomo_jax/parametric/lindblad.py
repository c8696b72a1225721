"""The generator of a channel that was measured at several times."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qtomo_jax.channels.convert import ChoiMatrix
from qtomo_jax.channels.dynamics import choi_of_superoperator, generator, lindblad
from qtomo_jax.channels.other_forms import choi_of_ptm, pauli_strings, ptm_of_choi
from qtomo_jax.errors import InputError, warn
from qtomo_jax.measurements.base import Measurement, born_rule, unknown_of
from qtomo_jax.measurements.detectors import Readout
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.model.data import Data
from qtomo_jax.model.status import Code, Status
from qtomo_jax.noise.choice import settled
from qtomo_jax.numerics.arrays import Module, Numeric, constant, non_negative, or_one
from qtomo_jax.numerics.exponential import exponential
from qtomo_jax.numerics.formatting import degrees_text, in_any_unit
from qtomo_jax.numerics.hermitian import compose, inverse_square_root
from qtomo_jax.numerics.linalg import eigh, whitener
from qtomo_jax.numerics.packed import dagger, pack, trace, unpack
from qtomo_jax.parametric.fit import tables_of, verdicts
from qtomo_jax.parametric.likelihood import Likelihood, Place
from qtomo_jax.parametric.operations import commutators
from qtomo_jax.parametric.scoring import Found, in_double_precision, most_likely
from qtomo_jax.runtime.programs import compiled_briefly, compiled_part
from qtomo_jax.runtime.staging import is_traced, namespace, on_host

_MOST_DECAY = 30  # of all the rates together, in the first time
_SOFT_BARRIER = 0.2
_FIRST_PAIRS = 8  # of neighbouring times, from which the Hamiltonian is first read


@in_double_precision
def fit_lindblad(data: Data, times: ArrayLike | list) -> LindbladFit:
    """The Hamiltonian, the rates and the jump operators behind a channel's counts at several times.

    It needs no guess, as long as no phase turns by π or more between neighbouring times. The inputs
    and the measurement are taken as exact. A `FitWarning` says if the counts are not Markovian.
    It computes in double precision, so under `jit`, `vmap` or `grad` JAX must have that enabled.

    Args:
        data: A batch of the counts of a channel on one or two qubits, whose last axis runs over the
            times. Any axes before it are other scans, each with a fit of its own.
        times: One for each member along that axis, in any order and any unit.

    Returns:
        A `LindbladFit`, with the `hamiltonian`, `rates` and `jumps`, their errors, and for one
        qubit `t1` and `t2`.

    >>> import qtomo_jax as qtomo
    >>> times, setup = np.arange(8), qtomo.measurements.pauli_process(1)
    >>> truth = qtomo.channels.lindblad(np.diag([1, -1]), [[[0, 0.5], [0, 0]]], times)
    >>> found = fit_lindblad(qtomo.Data(setup, 1e6 * setup.probabilities(truth).clip(0)), times)
    >>> round(float(found.t1), 2), round(float(found.hamiltonian[0, 0].real), 2)
    (4.0, 1.0)
    """
    likelihood, batch = scan_likelihood(data, times)
    found = most_likely(likelihood, batch)
    fit = described(likelihood, found)
    if not is_traced(fit):
        for cause in troubles(fit, np.asarray(likelihood.times)):
            warn(cause)
    return fit


class Scan(Likelihood):
    """Its settings are those of each time in turn.

    The parameters are H = Σ hP, and the Hermitian C of the dissipator Σ C[m, n] PₘρPₙ/d − ….
    Both are in units of the longest time.
    """

    design: Float[Array, "D*D counts"]  # from a transfer matrix to the probabilities of one time
    design_errors: Float[Array, "sources D*D counts"]  # from a calibration of the readout
    times: Float[Array, " times"]
    resolution: ClassVar[float] = 0.8

    @property
    def dim(self) -> int:
        return round(len(self.design) ** 0.25)

    def parts(self, place: Place) -> tuple[Array, Complex[Array, "*batch strings strings"]]:
        size = self.dim**2 - 1
        return place[..., :size], unpack(place[..., size:].reshape(*place.shape[:-1], size, size))

    def transfer_matrices(self, place: Place, times: Numeric) -> Float[Array, "times D D"]:
        matrix = jnp.tensordot(place, _generators(self.dim), 1)
        return exponential((times / self.times.max())[:, None, None] * matrix)

    def probabilities(self, place: Place, nuisance: Any) -> Array:
        matrices = self.transfer_matrices(place, self.times).reshape(len(self.times), -1)
        return (matrices @ self.design).reshape(self.tables.counts.shape)

    def other_errors(self, place: Place) -> Array:
        matrices = self.transfer_matrices(place, self.times).reshape(len(self.times), -1)
        shape = len(self.design_errors), *self.tables.counts.shape
        return self.noise.exposure(self.tables) * (matrices @ self.design_errors).reshape(shape)

    def positives(self, place: Place) -> list[Array]:
        """The second keeps the barrier from raising a rate that the counts do not bound."""
        rates = self.parts(place)[1][None]
        most = _MOST_DECAY * self.times.max() / jnp.where(self.times > 0, self.times, jnp.inf).min()
        return [rates, most - trace(rates)[:, None, None]]

    def lengths(self) -> Array:
        ordered = jnp.sort(self.times)
        first = ordered[jnp.minimum((ordered <= 0).sum() + 1, len(ordered) - 1)]
        return jnp.repeat(
            constant(self.times / first), self.tables.counts.shape[-2] // len(self.times)
        )

    def inverted(self) -> Float[Array, "times D D"]:
        """The transfer matrix at each time, by linear inversion."""
        signal = self.tables.counts
        signal = signal if self.tables.background is None else signal - self.tables.background
        shares = (signal / or_one(signal.sum(-1, keepdims=True))).reshape(len(self.times), -1)
        gram = (design := self.design) @ design.T
        root = whitener(gram + 1e-9 * gram.max() * jnp.eye(len(gram)))
        return (shares @ design.T @ root.T @ root).reshape(-1, self.dim**2, self.dim**2)

    def start(self) -> Place:
        """The rotation between two neighbouring times that best predicts the others."""
        size, order = self.dim**2 - 1, jnp.argsort(self.times)[: _FIRST_PAIRS + 1]
        times, blocks = jnp.asarray(self.times)[order], self.inverted()[order, 1:, 1:]
        # At zero time the channel is known, which helps if the first time is as near as the next.
        is_near = times[0] <= 1.001 * jnp.diff(times, append=2 * times[-1]).max()
        first = (is_near | (times[0] == times[-1])) * jnp.eye(size)
        steps = blocks @ jnp.concatenate([first[None], blocks[:-1]]).mT
        gaps = jnp.diff(times, prepend=0) / self.times.max()
        rotations = steps @ inverse_square_root(steps.mT @ steps)
        cosines, axes = eigh((rotations + rotations.mT) / 2)
        angles = jnp.arccos(cosines.clip(-1 + 1e-9, 1))
        logs = (rotations - rotations.mT) / 2 @ compose(1 / jnp.sinc(angles / jnp.pi), axes)
        basis = commutators(self.dim)[:, 1:, 1:]
        candidates = jnp.einsum("tij,pij->tp", logs, basis) / (basis[0] ** 2).sum()
        candidates = candidates * ((gaps > 0) / or_one(gaps))[:, None]
        predicted = exponential(gaps[:, None, None] * jnp.tensordot(candidates, basis, 1)[:, None])
        # Of aliases that predict equally well, the slowest is taken.
        merits = (predicted * steps).sum((1, 2, 3)) - 1e-2 * abs(candidates).sum(1) * gaps[
            1:
        ].mean()
        rates = 0.1 * jnp.eye(size) / size
        return jnp.concatenate(
            [candidates[jnp.nan_to_num(merits, nan=-1e9).argmax()], rates.ravel()]
        )


@functools.cache
def _generators(dim: int) -> Float[np.ndarray, "n D D"]:
    """The transfer matrix of the generator, for each parameter."""
    strings, size = pauli_strings(dim)[1:], dim**2 - 1
    rates = unpack(np.eye(size**2).reshape(-1, size, size))
    sandwiches = np.einsum("cmn,mia,nbj->cijab", rates, strings, strings, optimize=True) / dim
    chois = choi_of_superoperator(generator(np.zeros((dim, dim)), sandwiches))
    return np.concatenate([commutators(dim), ptm_of_choi(chois, dim)])


def scan_likelihood(data: Data, times: Any) -> tuple[Scan, tuple[int, ...]]:
    """With the shape of the batch of scans."""
    tables, unknown = tables_of(data), unknown_of(data.measurement)
    if unknown.kind != "channel" or not unknown.dims == unknown.input_dims in ((2,), (2, 2)):
        raise InputError(
            "data: a Lindblad fit needs the counts of a channel on one or two qubits, with their "
            f"inputs; got {data.measurement!r}. For a state's decay, use fit_model"
        )
    if not unknown.keeps_system:
        raise InputError("data: a Lindblad fit needs multinomial counts with no losses")
    data.noise.check_counts(data.counts)
    times, batch = non_negative("times", times).astype(float), data.batch_shape
    if not batch or times.shape != batch[-1:] or len(times) < 2:
        raise InputError(
            "times: expected two or more, one for each member along the last axis of the data's "
            f"batch {batch}; got shape {times.shape}"
        )
    if not is_traced(times) and not np.ptp(times):
        raise InputError("times: expected at least two different ones")
    if not is_traced(data.counts) and not np.any(data.counts):
        raise InputError("counts: all are zero, so there is no data to fit")

    def joined(table: Numeric) -> Numeric:
        whole = namespace(table).broadcast_to(on_host(table), data.counts.shape)
        return whole.reshape(*batch[:-1], -1, whole.shape[-1]).astype(float)

    tables = jax.tree.map(joined, tables._replace(exposure=None))
    size = unknown.inputs**2
    basis = choi_of_ptm(np.eye(size**2).reshape(-1, size, size)) / unknown.inputs
    return Scan(tables, settled(data.noise), *_design(data.measurement, basis), times), batch[:-1]


@compiled_briefly
def _design(measurement: Measurement, basis: Array) -> tuple[Array, Array]:
    """With its change for one standard deviation of each count of a calibration."""

    def calibrations(measurement: Measurement) -> list[Array]:
        found = (x.calibration for x in parts_within(measurement, Readout))
        return [x for x in found if x is not None]

    counts, shaped = ravel_pytree(calibrations(measurement))

    def design(flat: Array) -> Array:
        moved = eqx.tree_at(calibrations, measurement, shaped(flat)) if len(flat) else measurement
        return born_rule(moved, basis).reshape(len(basis), -1)

    found, push = jax.linearize(design, counts)
    return found, jax.vmap(push)(jnp.diag(jnp.sqrt(jax.lax.stop_gradient(counts))))


class LindbladFit(Module):
    """What `fit_lindblad` finds, in the unit of its times. Each array leads with any batch's axes.

    Each error is one standard deviation. It is infinite if the status is "not unique".

    Attributes:
        hamiltonian: The traceless H, in radians for each unit of time.
        hamiltonian_errors: Of the real and the imaginary part of each entry.
        rates: The d² − 1 rates, the largest first. One that is below twice its error may be zero.
        rate_errors: Of each rate.
        jumps: For each rate a traceless J with tr J†J = 1, so that the jump operator is √rate·J.
        t1: For one qubit, the time in which ⟨Z⟩ relaxes. None for two.
        t1_error: Its error.
        t2: The time in which ⟨X⟩ and ⟨Y⟩ do, from the mean of their rates.
        t2_error: Its error.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: About the deviance that shot noise gives.
        p_value: The chance that a Markovian channel gives so large a deviance.
        widening: The factor that the errors have been given for the observed scatter.
        status: As in `ModelFit`.

    >>> import qtomo_jax as qtomo
    >>> times, setup = np.arange(8), qtomo.measurements.pauli_process(1)
    >>> truth = qtomo.channels.lindblad(np.diag([1, -1]), [[[0, 0.5], [0, 0]]], times)
    >>> found = fit_lindblad(qtomo.Data(setup, 1e6 * setup.probabilities(truth).clip(0)), times)
    >>> round(float(found.rates[0]), 2), found.channel(2.5).shape
    (0.25, (4, 4))
    """

    hamiltonian: Complex[Array, "*batch d d"]
    hamiltonian_errors: Complex[Array, "*batch d d"]
    rates: Float[Array, "*batch strings"]
    rate_errors: Float[Array, "*batch strings"]
    jumps: Complex[Array, "*batch strings d d"]
    t1: Float[Array, "*batch"] | None
    t1_error: Float[Array, "*batch"] | None
    t2: Float[Array, "*batch"] | None
    t2_error: Float[Array, "*batch"] | None
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    widening: Float[Array, "*batch"]
    status: Status

    def channel(self, time: ArrayLike | list) -> ChoiMatrix:
        """The fitted channel at any time.

        Args:
            time: One, or an array that broadcasts with the batch of scans.

        Returns:
            The Choi matrix.
        """
        return lindblad(self.hamiltonian, self.rates[..., None, None] ** 0.5 * self.jumps, time)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.deviance):
            return f"LindbladFit(batch {self.deviance.shape}): {self.status}"
        freedom = degrees_text(int(self.degrees_of_freedom))
        lines = [f"LindbladFit: {self.status}; deviance {self.deviance:,.1f} on {freedom}"]
        if self.t1 is not None:
            pairs = ("T1", self.t1, self.t1_error), ("T2", self.t2, self.t2_error)
            lines += [f"{title}  {in_any_unit(*x)}" for title, *x in pairs]
        rates = map(in_any_unit, self.rates[:4], self.rate_errors[:4])
        lines.append(f"Largest rates  {', '.join(rates)}")
        for index in zip(*np.triu_indices(len(self.hamiltonian)), strict=True):
            value, error = self.hamiltonian[index], self.hamiltonian_errors[index]
            imaginary = f", imaginary part {in_any_unit(value.imag, error.imag)}"
            text = in_any_unit(value.real, error.real) + imaginary * bool(index[0] < index[1])
            lines.append(f"H[{index[0]}, {index[1]}]  {text}")
        return "\n".join(lines)


def relaxation_rates(scan: Scan, place: Place) -> Float[Array, "*batch 2"]:
    """1/T1 and 1/T2 of a qubit, which are linear in the parameters."""
    diagonal = -place @ _generators(2).diagonal(0, 1, 2) / scan.times.max()
    return namespace(diagonal).stack([diagonal[..., 3], diagonal[..., 1:3].mean(-1)], -1)


@compiled_part
def physical_deviations(scan: Scan, found: Found) -> Float[Array, "*batch k n"]:
    """Those of a fit whose rates cannot be negative, which scatters less than a free one.

    A rate near zero is held as a barrier of this strength would hold it. That gives about the
    variance of a Gaussian that is cut off there.
    """
    vectors = eigh(scan.parts(found.place)[1])[1]
    free = (dagger(vectors) @ scan.parts(found.unconstrained)[1] @ vectors).diagonal(0, -2, -1).real
    moved = jnp.einsum(
        "...mj,...imn,...nk->...ijk", vectors.conj(), scan.parts(found.deviations)[1], vectors
    )
    variances = (moved.diagonal(0, -2, -1).real ** 2).sum(-2)
    held = jax.lax.rsqrt(or_one(free + jnp.sqrt(free**2 + 4 * _SOFT_BARRIER * variances)) / 2)
    rows = pack(moved * (held[..., :, None] * held[..., None, :])[..., None, :, :])
    rows = rows.reshape(*rows.shape[:-2], -1)
    return whitener(jnp.eye(rows.shape[-2]) + _SOFT_BARRIER * rows @ rows.mT) @ found.deviations


@compiled_part
def described(scan: Scan, found: Found) -> LindbladFit:
    found = found._replace(deviations=physical_deviations(scan, found))
    strings, unit = pauli_strings(scan.dim)[1:], scan.times.max()
    (terms, matrix), (moved_terms, moved) = map(scan.parts, (found.place, found.deviations))
    rates, vectors = (x[..., ::-1] for x in eigh(matrix))
    # Each jump's phase is free, and is set to make its largest component positive.
    peaks = jnp.take_along_axis(vectors, abs(vectors).argmax(-2, keepdims=True), -2)
    vectors = vectors * abs(peaks) / peaks
    is_open = found.status.code == Code.NOT_UNIQUE.value

    def error(changes: Array) -> Array:
        size = jnp.linalg.norm(changes, axis=is_open.ndim)
        return jnp.where(
            is_open.reshape(is_open.shape + (1,) * (size.ndim - is_open.ndim)), jnp.inf, size
        )

    changes = jnp.tensordot(moved_terms, strings, 1) / unit
    of_rates = jnp.einsum("...mk,...imn,...nk->...ik", vectors.conj(), moved, vectors).real
    t1 = t2 = t1_error = t2_error = None
    if scan.dim == 2:
        times = 1 / relaxation_rates(scan, found.place)
        errors = times**2 * error(relaxation_rates(scan, found.deviations))
        (t1, t2), (t1_error, t2_error) = (jnp.moveaxis(x, -1, 0) for x in (times, errors))
    return LindbladFit(
        jnp.tensordot(terms, strings, 1) / unit,
        jax.lax.complex(error(changes.real), error(changes.imag)),
        rates.clip(0) / unit,
        error(of_rates) / unit,
        jnp.tensordot(vectors.mT, strings, 1) / math.sqrt(scan.dim),
        *(t1, t1_error, t2, t2_error),
        found.deviances.sum(-1),
        found.freedom,
        found.p_value,
        found.widening,
        found.status,
    )


def troubles(fit: LindbladFit, times: np.ndarray) -> list[str]:
    energies = np.linalg.eigvalsh(np.nan_to_num(np.asarray(fit.hamiltonian)))
    phases = np.ptp(energies, axis=-1) * np.diff(np.unique(times)).min()
    aliased = (
        "A phase turns by nearly π or more between neighbouring times, so another frequency may "
        "explain the counts as well. Measure at closer times"
    )
    return verdicts(
        fit,
        "These counts are not those of a Markovian channel",
        "Slow noise, drift or a coupling to another system would do that. So would errors of "
        "preparation and readout, which this fit takes as exact, or a phase that turns by more "
        "than π between neighbouring times",
        "The counts do not fix the generator. Measure more inputs and settings, or shorter times",
        (phases > 0.95 * np.pi, aliased),
    )
