from pathlib import Path

import pytest


@pytest.fixture
def measured():
    """Find a file of measured data, or skip."""

    def find(name):
        path = Path(__file__).resolve().parents[3] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"the measured data ../shared/data/{name} is absent")
        return path

    return find


@pytest.fixture
def refused():
    """Check that a call fails with one line that names its first argument, the cause and a fix."""

    def check(cause, function, path, *args, error=ValueError, **options):
        with pytest.raises(error, match=cause) as caught:
            function(path, *args, **options)
        message = str(caught.value)
        assert message.startswith(f"{path}: ") and "; " in message and "\n" not in message

    return check


@pytest.fixture(autouse=True)
def nothing_leaks(recwarn, caplog):
    yield
    assert [str(w.message) for w in recwarn if w.category is not ResourceWarning] == []
    assert caplog.get_records("call") == []
