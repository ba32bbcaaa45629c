import numpy as np
import pytest

from hqrf.forest import msda


def problem(seed, n_samples, n_features, n_classes):
    rng = np.random.default_rng(seed)
    labels = np.arange(n_samples) % n_classes
    x = rng.normal(size=(n_features, n_samples)) + rng.normal(size=n_samples)
    x[:4] += rng.normal(size=(4, n_classes))[:, labels]
    return x * rng.uniform(0.5, 3, (n_features, 1)), labels


def test_moments_equal_their_definition():
    x, labels = problem(0, 60, 7, 3)
    means, covariance = msda.class_moments(x, labels, 3)
    groups = [x[:, labels == k] for k in range(3)]
    assert means == pytest.approx(np.array([group.mean(axis=1) for group in groups]))
    assert covariance == pytest.approx(sum(19 * np.cov(group) for group in groups) / 57)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("sizes", "ridge", "share"),
    [
        ((80, 10, 2), 0, 0.3),
        ((200, 30, 4), 0, 0.1),
        ((40, 60, 8), 0, 0.9),
        ((40, 60, 8), 0.01, 0.3),
    ],
)
def test_solution_meets_the_optimality_conditions(seed, sizes, ridge, share):
    x, labels = problem(seed, *sizes)
    means, covariance = msda.class_moments(x, labels, sizes[2])
    covariance += ridge * np.eye(len(x))
    differences = means[1:] - means[0]
    penalty = share * np.linalg.norm(differences, axis=0).max()
    theta, converged = msda.solve(covariance, differences, penalty, 1e-9, 200_000)
    gradient, norms = theta @ covariance - differences, np.linalg.norm(theta, axis=0)
    active = norms > 0
    assert converged
    assert active.any()
    assert np.abs(gradient[:, active] + penalty * theta[:, active] / norms[active]).max() < 1e-8
    assert (np.linalg.norm(gradient[:, ~active], axis=0) <= penalty + 1e-8).all()


def test_without_a_penalty_it_is_linear_discriminant_analysis():
    means, covariance = msda.class_moments(*problem(1, 200, 6, 3), 3)
    theta, _ = msda.solve(covariance, means[1:] - means[0], 0, 1e-11, 10_000)
    assert theta == pytest.approx(np.linalg.solve(covariance, (means[1:] - means[0]).T).T)


def test_an_unbounded_objective_ends_unconverged_and_finite():
    means, covariance = msda.class_moments(*problem(2, 20, 60, 4), 4)
    theta, converged = msda.solve(covariance, means[1:] - means[0], 0.01, 1e-9, 2000)
    assert not converged
    assert np.isfinite(theta).all()
