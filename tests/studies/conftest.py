import sys

import pytest

import gpu_raresim as rs
from tests.studies.helpers import numbers, write_study


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The numbers of `spec`, from a serial run that stores nothing."""
    return numbers(rs.study(write_study(tmp_path_factory.mktemp("unbroken")), batch=8))


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def spec(tmp_path):
    return write_study(tmp_path / "source")
