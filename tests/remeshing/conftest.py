"""These tests run MMG."""

import pytest

from support import require_mmg


@pytest.fixture(autouse=True)
def with_mmg():
    require_mmg()
