import pytest


def long_case(*values):
    """One case of a parametrised test that runs only with --long."""
    return pytest.param(*values, marks=pytest.mark.long)
