import pytest
from report import examples


@pytest.fixture(scope="session")
def wide():
    """A model of 574 terms, as the paper's has."""
    return examples.wide_fit()
