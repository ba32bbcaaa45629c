import pytest

from hqrf.core.parallel import workers
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.training import fit
from tests.methods.paper.balls import make_scan, training_set


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return training_set(tmp_path_factory.mktemp("balls"), map(make_scan, range(4)))


@pytest.fixture(scope="session")
def forest(data):
    with workers(1):
        return fit(data, PaperSettings(), seed=0)
