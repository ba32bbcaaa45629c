import pytest

from hqrf.io.settings import PaperSettings
from hqrf.methods import paper
from hqrf.parallel import workers
from tests.methods.paper.balls import make_scan, training_set


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return training_set(tmp_path_factory.mktemp("balls"), map(make_scan, range(4)))


@pytest.fixture(scope="session")
def forest(data):
    with workers(1):
        return paper.fit(data, PaperSettings(), seed=0)
