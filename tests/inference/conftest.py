import pytest


def pytest_collection_modifyitems(items):
    """These runs are too short to converge, and only the tests that ask for it look at that."""
    for item in items:
        if item.path.parent.name == "inference":
            item.add_marker(pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning"))
