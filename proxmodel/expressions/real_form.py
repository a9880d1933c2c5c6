"""Complex data as real data. To the pair (Re x, Im x), the matrix A is

    [Re A  −Im A]
    [Im A   Re A]

This real form has each singular value of A twice. It is symmetric just if A is Hermitian, and then
has each eigenvalue twice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.linops import Array, MatrixFree

Units = Sequence[complex]  # 1 stands for a real part, and 1j for an imaginary part
BOTH: Units = (1, 1j)


def component(value: Any, unit: complex) -> Any:
    """Re(conj(unit) · value) of an array or sparse matrix, as a new one; unit is ±1 or ±1j."""
    part = value.real * unit.real if unit.real else value.imag * unit.imag
    if sp.issparse(part):
        part.eliminate_zeros()
    return part


def real_form(matrix: Any, rows: Units = BOTH, columns: Units = BOTH) -> Any:
    """The map from the parts `columns` of x to the parts `rows` of Ax. An operator stays one."""
    if isinstance(matrix, np.ndarray) or sp.issparse(matrix):
        blocks = [[component(matrix, row / column) for column in columns] for row in rows]
        return sp.block_array(blocks, format="csr") if sp.issparse(matrix) else np.block(blocks)
    from scipy.sparse.linalg import LinearOperator  # slow to import, and the user has done it

    def product(x: Array, given: Units, wanted: Units, adjoint: bool) -> Array:
        z = np.asarray(given, complex) @ x.reshape(len(given), -1)
        image = operator_times(matrix, z, adjoint)
        return np.concatenate([component(image, unit) for unit in wanted])

    return LinearOperator(
        (len(rows) * matrix.shape[0], len(columns) * matrix.shape[1]),
        matvec=lambda x: product(x, columns, rows, False),
        rmatvec=lambda y: product(y, rows, columns, True),
        dtype=np.finfo(np.result_type(matrix.dtype, np.float32)).dtype,
    )


def operator_times(operator: Any, x: Array, adjoint: bool = False) -> Array:
    """Ax or Aᴴx, for a `LinearOperator` and a vector or matrix. A real A is given only real x."""
    if not np.iscomplexobj(operator):
        product = MatrixFree(operator).rmatvec if adjoint else MatrixFree(operator).matvec
        return product(x.real) + 1j * product(x.imag) if np.iscomplexobj(x) else product(x)
    if x.ndim > 1:
        return np.column_stack([operator_times(operator, column, adjoint) for column in x.T])
    # The copies guard against operators that work in place or reuse a buffer.
    return np.array((operator.rmatvec if adjoint else operator.matvec)(x.astype(complex)), complex)
