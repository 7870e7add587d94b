import pytest

from tests.fuzz import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_a_short_fuzz_finds_nothing(target):
    tally, findings = fuzz(target, seed=0, numbers=range(200))
    assert findings == []
    assert min(tally["accepted"], tally["refused"]) >= 10
