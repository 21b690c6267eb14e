import pytest
from numpy.testing import assert_array_equal

import countvi
from countvi import memory
from countvi.inference.online import stream as online
from tests.oracle import table

FORMULA = "y ~ x + (1 | g) + (1 | h)"


def test_a_stream_too_large_for_memory_is_refused_first_and_left_as_it_was(monkeypatch):
    large, stream = table(3000, n_g=1500, n_h=600), countvi.online(FORMULA, table(n_h=8))
    before = stream.result().conf_int()
    with monkeypatch.context() as patch:
        patch.setattr(memory, "memory_limit", lambda: 1 << 28)
        patch.setattr(online, "find_mode", None)
        patch.setattr(online, "Growth", None)
        with pytest.raises(countvi.DataError, match=r"too large.*GB"):
            countvi.online(FORMULA, large)
        with pytest.raises(countvi.DataError, match=r"too large.*GB"):
            stream.update(large)
    assert stream.nobs == 400
    assert_array_equal(stream.result().conf_int(), before)
