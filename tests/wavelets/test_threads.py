import pytest

from bayeswave.wavelets.threads import both


@pytest.mark.parametrize("order", [1, -1], ids=["first", "second"])
def test_an_error_in_either_half_reaches_the_caller(order):
    finished = []

    def fail():
        raise MemoryError("no room for a tile")

    with pytest.raises(MemoryError, match="no room"):
        both(*[fail, lambda: finished.append(True)][::order])
    assert finished == [True]
