"""Every atom, in every place that it can stand, against finite differences."""

import networkx
import numpy as np
import pytest

import proxmodel as pm
from tests.atoms.test_atoms import ATOMS, MATRIX, VECTOR
from tests.derivatives.differences import agrees_with_differences

EXAMPLES = [text for atom in ATOMS for text in atom.examples]
PLACES = ("objective", "data", "constraint", "nested")


def model(text, place, seed):
    """The point nearest to a target, against the atom. Weights, data and bounds are parameters."""
    rng = np.random.default_rng(seed)
    x, X = pm.Variable(6, value=VECTOR), pm.Variable((4, 4), value=MATRIX)
    arguments = {"x": x, "X": X}
    if place == "data":
        mixing = pm.Parameter((6, 6), value=np.eye(6) + 0.1 * rng.normal(size=(6, 6)))
        arguments = {"x": mixing @ x, "X": X / pm.Parameter(nonneg=True, value=1.2)}
    atom = eval(text, vars(pm) | arguments | {"networkx": networkx})
    atom = pm.vec(atom if atom.is_convex() else -atom)
    levels = []
    for share in (0.8, 1.2):
        x.value, X.value = share * VECTOR, share * MATRIX
        levels.append(atom.value)
    level = min(levels, key=np.sum)  # a bound that can be met, and that the target breaks
    noise = 0.2 * rng.normal(size=(4, 4))
    cost = pm.sum_squares(x - pm.Parameter(6, value=VECTOR + 0.2 * rng.normal(size=6)))
    cost += pm.sum_squares(X - pm.Parameter((4, 4), value=MATRIX + noise))
    weights = pm.Parameter(atom.size, nonneg=True, value=rng.uniform(0.2, 1.2, atom.size))
    bound = pm.Parameter(atom.size, value=level + 0.05)
    if place == "constraint":
        return pm.Problem(pm.Minimize(cost), [atom <= bound])
    if place == "nested":
        return pm.Problem(pm.Minimize(cost + pm.logistic(weights @ (atom - level))))
    return pm.Problem(pm.Minimize(cost + weights @ atom))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("text", EXAMPLES)
def test_every_atom(text, place):
    assert any(agrees_with_differences(model(text, place, seed), seed) for seed in range(3))
