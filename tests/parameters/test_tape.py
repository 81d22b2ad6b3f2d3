"""The tape's derivatives against finite differences, and its factors against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixedord.parameters import tape
from mixedord.parameters.cholesky import CholeskyBuilder

POINT = np.array([0.7, -0.4, 1.3])


def every_operation(x, y, z):
    return [
        tape.exp(x * y) / z - tape.log(x + z * z),
        tape.sin(x - y) * tape.cos(y * z) + tape.sqrt(x * z),
        tape.softplus(-y * z) * tape.is_positive(x) + tape.require_between(y, -1, 0),
        2.5,
    ]


def differences(function):
    steps = 1e-5 * np.eye(len(POINT))
    return np.array([function(POINT + step) - function(POINT - step) for step in steps]).T / 2e-5


def test_the_jacobian_and_the_hessian_match_finite_differences():
    recorded = tape.Tape(3)
    nodes = [recorded.index(value) for value in every_operation(*recorded.inputs)]
    compiled = recorded.compile()
    values, jacobian = compiled.jacobian(POINT, nodes)
    assert_allclose(values, every_operation(*POINT))
    expected = differences(lambda point: np.array(every_operation(*point)))
    assert_allclose(jacobian.reshape(4, 3), expected, atol=1e-8)
    weights = np.array([0.3, -2.0, 1.1, 5.0])
    expected = differences(lambda point: weights @ compiled.jacobian(point, nodes)[1].reshape(4, 3))
    assert_allclose(compiled.hessian(POINT, nodes, weights).reshape(3, 3), expected, atol=1e-8)


def factor_on_tape(matrix):
    """The factor, which is NaN if there is none, from a tape that takes every entry as input."""
    recorded = tape.Tape(matrix.size)
    entries = np.reshape(recorded.inputs, matrix.shape)
    builder = CholeskyBuilder(np.sqrt(matrix.diagonal()))
    for i, row in enumerate(entries):
        builder.start_row(row[i])
        for covariance in row[:i]:
            builder.solve(covariance)
        builder.row.append(builder.radius)
    nodes = [recorded.index(entry + builder.validity) for row in builder.rows for entry in row]
    factor = np.zeros_like(matrix)
    factor[np.tril_indices(len(matrix))] = recorded.compile().read(matrix.ravel(), nodes)
    return factor


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-30, 1, 1e30], [1e20, 1e-20, 1e-20]])
def test_a_factor_on_the_tape_is_right_in_any_units(units):
    squares = np.outer(units, units)
    definite = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]]) * squares
    assert_allclose(factor_on_tape(definite), np.linalg.cholesky(definite))
    singular = np.array([[1, 0.3, 0.5], [0.3, 0.09, 0.15], [0.5, 0.15, 1]]) * squares
    factor = factor_on_tape(singular)
    assert not factor[:, 1].any()
    assert_allclose(factor @ factor.T, singular)
    for i, j in ((1, 0), (2, 1)):  # too high a correlation; a covariance under a zero pivot
        impossible = singular.copy()
        impossible[i, j] *= 1.001
        assert np.isnan(factor_on_tape(impossible)[0, 0])
