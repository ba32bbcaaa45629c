import pytest

from tests.workflows.two_models import train_both


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    return train_both(tmp_path_factory.mktemp("models"))
