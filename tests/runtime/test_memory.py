"""A result that cannot fit is refused before the work starts."""

import pytest

import pymc_ssm_is as ssm
from pymc_ssm_is._runtime import memory

from ..models import small


def test_what_cannot_fit_into_memory_is_refused_before_sampling(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    for verb in (ssm.sample, ssm.fit, lambda **k: ssm.forecast({"sigma": 0.1}, 30, **k)):
        with small(), pytest.raises(ssm.ModelError, match=r"draws of \d+ values each need .* GB"):
            verb(draws=5_000_000)
