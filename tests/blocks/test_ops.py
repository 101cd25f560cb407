import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.blocks.wavelet_op import WaveletOp
from bayeswave.core.stack import PYTHON_MODE, pm, pt, pytensor
from tests.helpers import interpreted


def maps(boundary, rows):
    """Each op beside its NumPy twin, with the length of its input."""
    template = bw.dwt(np.zeros(rows), "la8", 2, boundary)
    return [
        (
            lambda x: bw.blocks.dwt(x, "la8", 2, boundary),
            lambda x: bw.dwt(x, "la8", 2, boundary),
            rows,
        ),
        (
            lambda c: bw.blocks.idwt(c, rows, "la8", 2, boundary),
            lambda c: bw.inverse(template.copy(data=c)),
            template.size,
        ),
        (
            lambda x: bw.blocks.modwt(x, "la8", 2, boundary)[0],
            lambda x: bw.modwt(x, "la8", 2, boundary).detail,
            rows,
        ),
    ]


@pytest.mark.parametrize("rows", [5, 21])
@pytest.mark.parametrize("boundary", ["periodic", "reflect", "causal"])
def test_values_and_gradients_match_the_matrix(rng, boundary, rows):
    for op, twin, size in maps(boundary, rows):
        matrix = np.array([twin(unit).values.ravel() for unit in np.eye(size)]).T
        x = pt.vector(shape=(size,))
        weights = rng.normal(size=len(matrix))
        point = rng.normal(size=size)
        out = op(x).ravel()
        with interpreted():
            value, gradient = pytensor.function([x], [out, pytensor.grad(out @ weights, x)])(point)
        assert_allclose(value, matrix @ point, atol=1e-12)
        assert_allclose(gradient, weights @ matrix, atol=1e-12)


@pytest.mark.long
def test_ops_compile_with_numba_without_object_mode(rng):
    """A fall back to object mode warns, and warnings fail the tests."""
    x, point = pt.matrix(shape=(37, 2)), rng.normal(size=(37, 2))
    back = bw.blocks.idwt(bw.blocks.dwt(x, "d4"), 37, "d4")
    energy = sum((part**2).sum() for part in bw.blocks.modwt(back, "d4"))
    value, gradient = pytensor.function([x], [energy, pytensor.grad(energy, x)], mode="NUMBA")(
        point
    )
    assert_allclose(value, (point**2).sum())
    assert_allclose(gradient, 2 * point)


def test_lengths_are_checked():
    with pytest.raises(bw.InputError, match="length="):
        bw.blocks.dwt(pt.vector())
    with pytest.raises(bw.InputError, match="have 8"):
        bw.blocks.idwt(np.zeros(7), 8)


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "causal"])
def test_ops_follow_the_length_of_new_data(rng, boundary):
    with pm.Model():
        x = pm.Data("x", np.zeros(50))
        detail, smooth = bw.blocks.modwt(x, "la8", 3, boundary, length=50)
        outputs = [detail, smooth, bw.blocks.dwt(x, "la8", 3, boundary)]
        evaluate = pytensor.function([], outputs, mode=PYTHON_MODE)
        for values in (rng.normal(size=9), rng.normal(size=71)):
            pm.set_data({"x": values})
            undecimated = bw.modwt(values, "la8", 3, boundary)
            expected = undecimated.detail, undecimated.smooth, bw.dwt(values, "la8", 3, boundary)
            for found, twin in zip(evaluate(), expected, strict=True):
                assert_allclose(found, twin, atol=1e-12)


@pytest.mark.parametrize("boundary", ["periodic", "causal"])
def test_shapes_are_inferred_without_running_the_op(boundary):
    x = pt.matrix()
    coefficients = bw.blocks.dwt(x, "d4", 2, boundary)
    outputs = [
        coefficients,
        bw.blocks.idwt(coefficients, 21, "d4", 2, boundary),
        bw.blocks.modwt(x, "d4", 2, boundary)[0],
        pytensor.grad((coefficients**2).sum(), x),
    ]
    mode = pytensor.compile.Mode(linker="py", optimizer="fast_run")
    shapes = pytensor.function([x], [out.shape for out in outputs], mode=mode)
    assert not any(isinstance(node.op, WaveletOp) for node in shapes.maker.fgraph.apply_nodes)
    values = pytensor.function([x], outputs, mode=PYTHON_MODE)(np.ones((21, 3)))
    assert [tuple(shape) for shape in shapes(np.ones((21, 3)))] == [v.shape for v in values]
