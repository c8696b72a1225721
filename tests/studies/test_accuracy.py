import itertools

import jax
import numpy as np
import pytest
from references import bloch, qubit, random_state
from scipy.stats import binom

import qtomo_jax as qtomo
from qtomo_jax.estimators.catalogue import named_estimator
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.studies import Accuracy

PAULI = qtomo.measurements.pauli(1)
VECTORS = [(13 / 15, 0, 0), (0, 0, 0), (0, 0, 0.5), (0, 0, 0.9), (0, 0, 1)]
STATES = np.array([qubit(r) for r in [*VECTORS, (0.5**0.5, 0.5**0.5, 0), (3**-0.5,) * 3]])
# Schmied 2016, Tables 1 and 2, recomputed, in units of 1e-4. A dash is a state where it fails.
TABLES = """
projected hilbert-schmidt         8616 859 1803 1346 1581 1514 1319 1235 1157 1135 1371
fisher    hilbert-schmidt         8660 908 1681 1272 1581 1513 1189    0 1260 1231 1390
mle       pure                    9239 450 2686 1934    -    -    -    - 1125 1070 1111
mle       chernoff                9239 450 2686 1934    -    -    -    - 1125 1070 1665
mle       bures                   9239 450 2686 1934    -    -    -    - 1125 1070 1789
mle       hilbert-schmidt         8640 882 1738 1306 1581 1514 1251  867 1171 1184 1366
mle       chernoff-entropy        8532 838 1652 1243 1582 1505 1185  871 1184 1212 1353
mle       bures-entropy           8443 853 1605 1217 1555 1477 1162  873 1204 1240 1353
mle       hilbert-schmidt-entropy 8160 835 1494 1164 1503 1420 1116  901 1274 1329 1350
bayes     pure                    9072 435 2238 1610 4427 3058 1449  865 1106 1088 1100
bayes     chernoff                8384 752 1658 1239 1572 1531 1174  891 1195 1226 1243
bayes     bures                   8298 773 1617 1221 1542 1495 1160  897 1215 1252 1261
bayes     hilbert-schmidt         7966 775 1476 1167 1482 1414 1123  949 1311 1365 1306
bayes     chernoff-entropy        7890 756 1448 1158 1480 1404 1119  972 1336 1393 1310
bayes     bures-entropy           7808 763 1424 1159 1456 1385 1123  987 1362 1421 1317
bayes     hilbert-schmidt-entropy 7556 751 1357 1171 1406 1345 1145 1055 1445 1512 1326
"""


@pytest.mark.thorough
@pytest.mark.parametrize("row", TABLES.strip().splitlines(), ids=lambda x: "-".join(x.split()[:2]))
def test_schmieds_tables(row):
    method, prior, *cells = row.split()
    estimator = named_estimator(method, prior=prior if method in ("mle", "bayes") else None)
    study = Accuracy(PAULI, 30, estimator)
    at, average = study.at(STATES), study.average(parse_prior(prior))
    spread = np.sqrt(2 * np.diag(at.covariance[0])[:2])
    found = [bloch(at.mean[0])[0], *spread, *np.sqrt(at.risk), np.sqrt(average.risk)]
    for value, cell in zip(found, cells, strict=True):
        assert cell == "-" or value == pytest.approx(int(cell) / 1e4, abs=3e-4)
    if "-" in cells:
        np.testing.assert_allclose(
            at.failure_rate[:5], [0.033, 0.37, 0.19, 0.026, 0.021], rtol=0.025
        )
    elif method == "fisher":
        assert at.failure_rate[0] == pytest.approx(4.7e-10, rel=0.02)
    else:
        assert not at.failure_rate.any()


def test_the_chance_of_an_unphysical_inversion():
    def unphysical(estimate, _):
        return (qtomo.purity(estimate) > 1 + 1e-9) * 1.0

    chances = Accuracy(PAULI, 30, qtomo.LinearInversion()).at(STATES[[1, 4]], unphysical).risk
    np.testing.assert_allclose(chances, [3.17e-7, 0.979], rtol=2e-3)


def test_unequal_shots_agree_with_a_plain_sum():
    shots, vector = np.array([2, 3, 5]), np.array([0.3, -0.5, 0.6])
    ups = np.array(list(itertools.product(*map(range, shots + 1))))
    direct = 2 * ups / shots - 1
    scaled = direct / np.linalg.norm(direct, axis=1, keepdims=True).clip(1)
    chances = binom.pmf(ups, shots, (1 + vector) / 2).prod(1)
    found = Accuracy(PAULI, shots, qtomo.ProjectedInversion()).at(qubit(vector))
    np.testing.assert_allclose(bloch(found.mean), chances @ scaled, atol=1e-9)
    np.testing.assert_allclose(2 * found.covariance, np.cov(scaled.T, aweights=chances, ddof=0))
    assert found.risk == pytest.approx(chances @ ((scaled - vector) ** 2).sum(1) / 4)


@pytest.mark.long
def test_simulation_agrees_with_enumeration():
    arguments = qtomo.measurements.tetrahedral(), 12, qtomo.ProjectedInversion()
    exact, simulated = Accuracy(*arguments), Accuracy(*arguments, key=jax.random.key(0), runs=4000)
    assert exact.exact and not simulated.exact
    for ask in (lambda x: x.at(random_state(1, 2)), lambda x: x.average(qtomo.priors.Bures())):
        found = ask(simulated)
        assert 0 < found.risk_error < 0.03 * found.risk
        assert abs(found.risk - ask(exact).risk) < 4 * found.risk_error


def test_too_many_outcomes_need_a_key():
    with pytest.raises(qtomo.InputError, match="key"):
        Accuracy(qtomo.measurements.pauli(2), 100, qtomo.MLE())
