import pytest

from bayeswave.wavelets.threads import run_in_two_threads


@pytest.mark.parametrize("order", [1, -1], ids=["first", "second"])
def test_an_error_in_either_half_reaches_the_caller(order):
    finished = []

    def fail():
        raise MemoryError("no room for a tile")

    with pytest.raises(MemoryError, match="no room"):
        run_in_two_threads(*[fail, lambda: finished.append(True)][::order])
    assert finished == [True]
