import mutations
import pytest


@pytest.mark.parametrize("target", sorted(mutations.TARGETS.keys() - {"container"}))
def test_damaged_input_is_read_or_refused_in_one_line(target, tmp_path, capfd):
    assert 0 < sum(mutations.outcomes(target, tmp_path, range(40))) < 40
    assert capfd.readouterr() == ("", "")


def test_the_containers_checksum_lets_no_damage_through(tmp_path):
    """A mutation may happen to change nothing. The target asserts that only those are read."""
    assert sum(mutations.outcomes("container", tmp_path, range(2000))) > 1980
