import jax
import numpy as np
import pytest
from numpyro import diagnostics, distributions, infer, sample
from references import bloch, pauli_counts, random_state, slope
from scipy.stats import ks_2samp, multivariate_t

import qtomo_jax as qtomo
from qtomo_jax import priors
from qtomo_jax.measurements import from_effects, pauli, with_efficiency

KEY = jax.random.key(0)
long = pytest.mark.long


def sampled(data, prior=None, **options):
    return qtomo.estimate(data, qtomo.BME(prior or priors.Bures(), qtomo.NUTS(**options)), key=KEY)


def prior_cases():
    flat, bures = priors.HilbertSchmidt(), priors.Bures()
    kinds = [priors.Pure(), flat, bures, priors.Induced(2), priors.Induced(5.5)]
    kinds += [priors.EntropyWeighted(flat), priors.EntropyWeighted(bures)]
    for prior, dim in [*((x, dim) for x in kinds for dim in (2, 3, 4)), (priors.Chernoff(), 2)]:
        quick = (prior, dim) == (bures, 3)
        yield pytest.param(prior, dim, id=f"{prior}-{dim}", marks=() if quick else long)


@pytest.mark.thorough
@pytest.mark.parametrize(("prior", "dim"), list(prior_cases()))
def test_without_a_likelihood_nuts_samples_the_prior(prior, dim):
    blind = qtomo.Data(from_effects(np.eye(dim)[None, None]), [[1]])
    # The test needs independent draws, and a narrow factor turns slowly.
    thinning = 10 if prior.in_dimension(dim).rank == dim else 40
    draws = np.asarray(sampled(blind, prior, draws=250 * thinning).samples)
    chain = draws[:, ::thinning].reshape(-1, dim, dim)
    direct = np.asarray(prior.sample(KEY, dim, batch=5000))
    for figure in (lambda x: np.linalg.eigvalsh(x)[:, -1].round(9), lambda x: x[:, 0, 1].imag):
        assert ks_2samp(figure(chain), figure(direct)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("qubits", "integrator"),
    [
        (1, None),
        pytest.param(1, qtomo.NUTS(chains=2, draws=500), marks=long),
        pytest.param(2, qtomo.NUTS(chains=2, draws=500), marks=long),
    ],
)
@pytest.mark.filterwarnings("ignore::qtomo_jax.FitWarning")
@pytest.mark.long
def test_credible_intervals_cover(qubits, integrator):
    runs = 400
    states = priors.Bures().sample(jax.random.key(1), 2**qubits, batch=runs)
    data = qtomo.simulate(jax.random.key(2), states, pauli(qubits), 20)
    fit = qtomo.estimate(data, qtomo.BME(integrator=integrator), key=KEY)
    low, high = fit.summary(qtomo.purity, 0.9).interval.T
    covered = float(((low <= qtomo.purity(states)) & (qtomo.purity(states) <= high)).mean())
    print(f"covered {covered}")
    assert covered == pytest.approx(0.9, abs=3 * (0.09 / runs) ** 0.5)


@pytest.mark.parametrize(
    "qubits",
    [
        pytest.param(1, marks=pytest.mark.thorough),
        *(pytest.param(n, marks=long) for n in (2, 3, 4)),
    ],
)
def test_the_defaults_mix_well(qubits):
    data = qtomo.Data(pauli(qubits), pauli_counts(0, random_state(0, 2**qubits, 2), 200))
    fit = sampled(data)
    found, purities = fit.summary(qtomo.purity), np.asarray(qtomo.purity(fit.samples))
    print(f"R-hat {fit.r_hat}, effective samples {found.effective_samples}")
    assert fit.r_hat < 1.01 and found.effective_samples >= 1000
    assert found.r_hat == pytest.approx(diagnostics.split_gelman_rubin(purities))
    assert found.effective_samples == pytest.approx(
        diagnostics.effective_sample_size(purities), rel=0.02
    )
    if qubits == 1:
        # The default draws give a variance to 4%, which is too rough for this comparison.
        fit, exact = sampled(data, draws=10_000), qtomo.estimate(data, qtomo.BME())
        np.testing.assert_allclose(bloch(fit.rho), bloch(exact.rho), atol=5e-3)
        np.testing.assert_allclose(fit.covariance, exact.covariance, atol=1e-4)


@pytest.mark.long
def test_the_james_posterior():
    found = sampled(qtomo.example()).summary(qtomo.purity)
    np.testing.assert_allclose([found.value, found.error], [0.932, 0.005], atol=7e-4)


@long
@pytest.mark.parametrize(
    ("prior", "expected"),
    [(priors.HilbertSchmidt(), (0.832, 0.015)), (priors.Bures(), (0.861, 0.014))],
)
def test_the_ion_trap_posterior(laboratory_data, prior, expected):
    found = sampled(qtomo.read(laboratory_data / "ion-3q/counts.csv")[0], prior).summary(
        qtomo.purity
    )
    print(found)
    np.testing.assert_allclose([found.value, found.error], expected, atol=1.2e-3)


def test_a_poor_chain_is_not_converged_and_moments_can_stand_alone():
    data = qtomo.Data(pauli(1), [[[9, 1], [5, 5], [3, 7]]] * 2)
    with pytest.warns(qtomo.FitWarning, match="chains are poor"):
        fit = sampled(data, chains=1, warmup=0, draws=8, keep_samples=False)
    assert fit.samples is None and fit.covariance.shape == (2, 3, 3)
    with pytest.raises(qtomo.InputError, match="keep_samples"):
        fit.summary(qtomo.purity)


@pytest.mark.long
def test_the_model_takes_a_nuisance_parameter():
    counts = [[500, 500], [500, 500], [900, 100]]
    state = qtomo.BME(priors.Pure()).model(qtomo.Data(pauli(1), counts))

    def model():
        efficiency = sample("efficiency", distributions.Uniform(0.5, 1))
        state(qtomo.Data(with_efficiency(pauli(1), efficiency), counts))

    chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=600, progress_bar=False)
    chain.run(KEY)
    assert chain.get_samples()["efficiency"].mean() == pytest.approx(0.8, abs=0.01)


def _posterior_of_efficiency(counts, efficiencies):
    """Unnormalised, under the flat prior on the Bloch ball, by the midpoint rule."""
    axis = (np.arange(100) + 0.5) / 50 - 1
    is_inside = sum(np.meshgrid(*[axis**2] * 3)) < 1
    up = (1 + efficiencies[:, None, None] * axis) / 2
    each = up ** counts[:, :1] * (1 - up) ** counts[:, 1:]
    return np.einsum("xyz,ex,ey,ez->e", is_inside, *each.swapaxes(0, 1), optimize=True)


@pytest.mark.thorough
def test_the_models_density_integrates_to_the_evidence_wherever_its_chart_lies():
    counts, efficiencies = np.array([[19, 11], [9, 21], [24, 6]]), np.array([0.5, 0.95])
    proposal = multivariate_t(np.zeros(4), 1.5 * np.eye(4), df=5, seed=0)
    positions, found = proposal.rvs(100_000), []
    for efficiency in efficiencies:
        data = qtomo.Data(with_efficiency(pauli(1), efficiency), counts)
        model = qtomo.BME(priors.HilbertSchmidt()).model(data)
        density = jax.vmap(lambda x, m=model: infer.util.log_density(m, (), {}, {"position": x})[0])
        found.append(np.exp(jax.jit(density)(positions) - proposal.logpdf(positions)).mean())
    expected = _posterior_of_efficiency(counts, efficiencies)
    assert found[1] / found[0] == pytest.approx(expected[1] / expected[0], rel=0.03)


@long
@pytest.mark.parametrize("is_rebuilt", [False, True], ids=["built once", "built inside"])
def test_a_nuisance_parameters_posterior_agrees_with_quadrature(is_rebuilt):
    counts, estimator = np.array([[19, 11], [9, 21], [24, 6]]), qtomo.BME(priors.HilbertSchmidt())
    once = estimator.model(qtomo.Data(pauli(1), counts))

    def model():
        efficiency = sample("efficiency", distributions.Uniform(0.3, 1))
        data = qtomo.Data(with_efficiency(pauli(1), efficiency), counts)
        return estimator.model(data)() if is_rebuilt else once(data)

    chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=6000, progress_bar=False)
    chain.run(KEY)
    drawn, grid = np.asarray(chain.get_samples()["efficiency"]), np.linspace(0.305, 0.995, 70)
    expected = np.average(grid, weights=_posterior_of_efficiency(counts, grid))
    size = diagnostics.effective_sample_size(drawn[None])
    assert size > 500 and abs(drawn.mean() - expected) < 3.5 * drawn.std() / size**0.5


@pytest.mark.thorough
def test_a_sampled_summary_has_the_derivative_that_quadrature_has():
    counts, direction = np.array([[9.0, 3], [4, 8], [7, 5]]), np.array([[1.0, -1], [0, 1], [0, 0]])

    def mean_purity(counts, *integrator):
        estimator = qtomo.BME(priors.Bures(), *integrator)
        fit = qtomo.estimate(qtomo.Data(pauli(1), counts), estimator, key=KEY)
        return fit.summary(qtomo.purity).value

    sampler = qtomo.NUTS(draws=4000)
    found = jax.jvp(lambda x: mean_purity(x, sampler), (counts,), (direction,))[1]
    np.testing.assert_allclose(found, slope(mean_purity, counts, direction, 1e-3), rtol=0.1)
