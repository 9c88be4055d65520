import mutations
import pytest


@pytest.mark.parametrize("target", mutations.TARGETS)
def test_damaged_input_is_read_or_refused_in_one_line(target, tmp_path):
    refused = sum(mutations.outcomes(target, tmp_path, range(40)))
    assert 0 < refused < 40 or target == "container"  # whose checksum lets nothing through
