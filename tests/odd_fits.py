"""Seeded counts that are odd but legal, and a NumPy bound on how far a fit of them falls short."""

from typing import NamedTuple

import numpy as np
from references import pauli_kets, random_unitary
from scipy.linalg import expm

import qtomo_jax as qtomo
from qtomo_jax.measurements import from_kets, mub, pauli, tensor_product


class Family(NamedTuple):
    kind: str
    poisson: bool = False
    background: bool = False


FAMILIES = [
    Family("qubit"),
    Family("two qubits"),
    Family("three qubits"),
    Family("qutrit"),
    Family("qubit and qutrit"),
    Family("nearly incomplete qutrit"),
    Family("nearly incomplete pair"),
    Family("two qubits", background=True),
    Family("two qubits", poisson=True),
    Family("qutrit", poisson=True, background=True),
]


class Case(NamedTuple):
    kets: np.ndarray
    measurement: object
    counts: np.ndarray
    exposure: np.ndarray | None
    background: np.ndarray | None

    def data(self):
        likelihood = None if self.exposure is None else "poisson"
        options = {"exposure": self.exposure, "background": self.background}
        return qtomo.Data(self.measurement, self.counts, likelihood=likelihood, **options)


def qutrit_kets():
    levels = np.arange(3)
    phases = [np.outer(levels, levels) + basis * levels**2 for basis in range(3)]
    return np.concatenate([np.exp(2j * np.pi / 3 * np.array(phases)) / 3**0.5, np.eye(3)[None]])


def measurement_of(kind, rng):
    if kind in (qubits := ("qubit", "two qubits", "three qubits")):
        return pauli_kets(count := 1 + qubits.index(kind)), pauli(count)
    if kind == "qutrit":
        return qutrit_kets(), from_kets(qutrit_kets())
    if kind == "qubit and qutrit":
        measurement = tensor_product(pauli(1), mub(3))
        return np.kron(pauli_kets(1), qutrit_kets()), measurement
    # A minimal set of bases, of which the last is nearly the first.
    dim = 3 if kind.endswith("qutrit") else 4
    kets = np.array([random_unitary(rng.integers(2**31), dim) for _ in range(dim + 1)])
    generator = rng.normal(size=(dim, dim, 2)) @ [1, 1j]
    kets[-1] = kets[0] @ expm(10 ** rng.uniform(-3, -1) * (generator - generator.conj().T))
    return kets, from_kets(kets)


def odd_state(rng, kets):
    """Of any rank. Some are aligned with an effect, so that outcomes are impossible or rare."""
    dim = kets.shape[-1]
    factor = rng.normal(size=(dim, rng.integers(1, dim + 1), 2)) @ [1, 1j]
    if rng.random() < 0.2:
        factor = kets[rng.integers(len(kets))].T[:, : factor.shape[1]] * abs(factor[0])
    rho = factor @ factor.conj().T / np.vdot(factor, factor).real
    noise = 10 ** rng.uniform(-7, -1) * (rng.random() < 0.3)
    return (1 - noise) * rho + noise * np.eye(dim) / dim


def odd_shots(rng, settings):
    """From 1 to 1e9: even, with one setting far above or below the rest, or all different."""
    pattern, one = rng.integers(4), np.arange(settings) == rng.integers(settings)
    spread = rng.uniform(0, 6) * (pattern > 0)
    shape = [one, one, ~one, rng.random(settings)][pattern]
    return np.round(10 ** (rng.uniform(0, 9 - spread) + spread * shape))


def odd_case(family, seed, size):
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    kets, measurement = measurement_of(family.kind, rng)
    tables = []
    while len(tables) < size:
        shots = odd_shots(rng, len(kets))[:, None]
        chances = np.einsum("soi,ij,soj->so", kets.conj(), odd_state(rng, kets), kets).real.clip(0)
        strength = 10 ** rng.uniform(-2, 2) * family.background
        extra = shots * strength * rng.uniform(0.5, 1.5, chances.shape) / chances.shape[1]
        means = shots * chances + extra
        if family.poisson:
            counts = rng.poisson(means)
        else:
            sums = means.sum(-1, keepdims=True)
            counts, extra = (
                rng.multinomial(shots[:, 0].astype(int), means / sums),
                extra * shots / sums,
            )
        if (counts - extra).sum() > 0:
            tables.append((counts.astype(float), shots / shots.max(), extra))
    counts, exposure, extra = map(np.array, zip(*tables, strict=True))
    return Case(
        kets,
        measurement,
        counts,
        exposure if family.poisson else None,
        extra if family.background else None,
    )


def true_bound(case, rho):
    """No state is more likely than `rho` by more than this. It is worked out in long doubles."""
    kets, rho = case.kets.astype(np.clongdouble), np.asarray(rho).astype(np.clongdouble)
    rho /= np.trace(rho, axis1=1, axis2=2).real[:, None, None]
    chances = np.einsum("soi,bij,soj->bso", kets.conj(), rho, kets).real.clip(1e-30)
    counts, extra = case.counts, 0 * case.counts if case.background is None else case.background

    def operator(weights):
        return np.einsum("bso,soi,soj->bij", weights + 0 * counts, kets, kets.conj())

    def pull(means):
        return np.divide(counts, means, out=np.zeros_like(means), where=counts > 0)

    if case.exposure is None:
        signal = (counts - extra).sum(-1, keepdims=True)
        weights = signal * pull(signal * chances + extra)
        shift = (weights * chances).sum((1, 2))[:, None, None] * np.eye(rho.shape[-1])
        return np.linalg.eigvalsh((operator(weights) - shift).astype(complex))[:, -1]
    signal, total = case.exposure * chances, counts.sum((1, 2))
    low, high = 0 * total.astype(np.longdouble), total / signal.sum((1, 2))
    for _ in range(100):
        rate = (low + high) / 2
        rising = (signal * (pull(rate[:, None, None] * signal + extra) - 1)).sum((1, 2)) > 0
        low, high = np.where(rising, rate, low), np.where(rising, high, rate)
    # At the best rate, and given that the optimum's signal adds up to at most the total count.
    excess = operator(case.exposure * (pull(rate[:, None, None] * signal + extra) - 1))
    whitening = np.linalg.inv(np.linalg.cholesky(operator(case.exposure).astype(complex)))
    whitened = whitening @ excess.astype(complex) @ whitening.conj().swapaxes(1, 2)
    return total * np.linalg.eigvalsh(whitened)[:, -1].clip(0)


def default_tolerance(case):
    return np.minimum(0.1, 1e-6 * case.counts.sum((1, 2)))


def trace_distances(first, second):
    return abs(np.linalg.eigvalsh(np.asarray(first) - np.asarray(second))).sum(-1) / 2
