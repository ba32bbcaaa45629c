import pytest

from tests.workflows.browsing import browser, tab  # noqa: F401 (fixtures)
from tests.workflows.two_models import train_both


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    return train_both(tmp_path_factory.mktemp("models"))
