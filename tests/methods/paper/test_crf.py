import numpy as np
import pytest

from hqrf.methods.paper.crf import marginals


def brute_force(unaries, couplings):
    nodes = [(k, p) for k, unary in enumerate(unaries) for p in np.ndindex(unary.shape[1:])]
    n_classes = len(unaries[0])
    labels = dict(zip(nodes, np.indices([n_classes] * len(nodes), np.int8), strict=True))
    joint = 1.0
    for (layer, position), own in labels.items():
        joint = joint * unaries[layer][:, *position][own]
        if layer < len(couplings):
            parent = labels[layer + 1, tuple(p // 2 for p in position)]
            joint = joint * np.exp(couplings[layer][position] * (own == parent))
    return [np.bincount(own.ravel(), joint.ravel()) / joint.sum() for own in labels.values()]


@pytest.mark.parametrize(
    ("n_classes", "shapes"),
    [
        (3, [(3, 2, 1), (2, 1, 1), (1, 1, 1)]),
        (2, [(2, 2, 3), (1, 1, 2)]),
        (4, [(1, 2, 2)]),
    ],
)
def test_marginals_equal_brute_force(n_classes, shapes):
    rng = np.random.default_rng(0)
    unaries = [rng.random((n_classes, *shape), np.float32) for shape in shapes]
    couplings = [2 * rng.random(shape, np.float32) for shape in shapes[:-1]]
    found = np.concatenate([m.reshape(n_classes, -1).T for m in marginals(unaries, couplings)])
    np.testing.assert_allclose(found, brute_force(unaries, couplings), atol=1e-5)
