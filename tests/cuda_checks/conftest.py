import pytest

import feasibly as fs
from feasibly.backends.selector import backend_named

# The tests in device/ need something to play the device. Otherwise test_standin.py runs them in a new process.
_NEEDS = {"test_kernels.py": ("cupy", "standin"), "test_residency.py": ("standin",), "test_guards.py": ("standin",)}


def pytest_ignore_collect(collection_path, config):
    if collection_path.parent.name == "device" and collection_path.name in _NEEDS:
        return config.getoption("--backend") not in _NEEDS[collection_path.name] or None
    return None


@pytest.fixture
def device():
    try:
        backend = backend_named("cupy")
    except fs.BackendError as error:
        pytest.skip(str(error))
    with backend.context():
        yield backend
