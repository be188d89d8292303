import os
import textwrap

import pytest
from hypothesis import settings

# Tests run one process per core already.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def model_of(tmp_path):
    """Resolve a scenario given as text, with overrides such as {"K": 10}."""
    from ibmsim.model import load

    def resolve(text, overrides=None):
        path = tmp_path / "scenario.yaml"
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return load(path, overrides)

    return resolve
