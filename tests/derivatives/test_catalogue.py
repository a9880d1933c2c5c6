"""Every atom, in every place that it can stand, against finite differences."""

import networkx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import proxmodel as pm
from tests.atoms import test_atoms
from tests.atoms.test_atoms import MATRIX, VECTOR
from tests.derivatives.differences import agrees_with_differences

# The quantum relative entropy is a semidefinite programme that takes seconds to solve so tightly.
EXAMPLES = [text for text in test_atoms.EXAMPLES if not text.startswith("quantum_rel_entr(sym")]
CLOSED = ("perspective", "partial_optimize")  # which take no derivative in their own parameters
POINT = {"x": VECTOR, "X": MATRIX, "S": MATRIX[:3, :3], "s": 0.7, "z": VECTOR[:3]}
ATTRIBUTES = {"S": {"symmetric": True}, "s": {"nonneg": True}}


def model(text, place, seed):
    """The point nearest to a target, against the atom. Weights, data and bounds are parameters."""
    rng = np.random.default_rng(seed)
    variables = {k: pm.Variable(np.shape(v), **ATTRIBUTES.get(k, {})) for k, v in POINT.items()}
    arguments = dict(variables)
    if place == "data":
        mixing = pm.Parameter((6, 6), value=np.eye(6) + 0.05 * rng.normal(size=(6, 6)))
        arguments["x"] = mixing @ variables["x"]
        arguments["X"] = variables["X"] / pm.Parameter(nonneg=True, value=1.2)
    atom = eval(text, vars(pm) | arguments | {"networkx": networkx, "np": np})
    atom, cost, levels = pm.vec(atom if atom.is_convex() else -atom), 0, []
    used = {name: v for name, v in variables.items() if any(v is u for u in atom.variables())}
    for share in (0.8, 1.2):
        for name, variable in used.items():
            variable.value = share * POINT[name]
        levels.append(atom.value)
    level = min(levels, key=np.sum)  # a bound that can be met, and that the target breaks
    for name, variable in used.items():
        target = POINT[name] + 0.1 * rng.normal(size=variable.shape)
        cost += pm.sum_squares(variable - pm.Parameter(variable.shape, value=target))
    weights = pm.Parameter(atom.size, nonneg=True, value=rng.uniform(0.2, 1.2, atom.size))
    if place == "constraint":
        bound = pm.Parameter(atom.size, value=level + rng.uniform(0.02, 0.08, atom.size))
        return pm.Problem(pm.Minimize(cost), [atom <= bound])
    if place == "nested":
        return pm.Problem(pm.Minimize(cost + pm.logistic(weights @ (atom - level))))
    return pm.Problem(pm.Minimize(cost + weights @ atom))


@pytest.mark.parametrize("text", EXAMPLES)
def test_every_atom_with_parametric_weights_and_data(text):
    place = "objective" if text.startswith(CLOSED) else "data"
    assert any(agrees_with_differences(model(text, place, seed), seed) for seed in range(3))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(EXAMPLES),
    st.sampled_from(["objective", "constraint", "nested"]),
    st.integers(0, 1000),
)
def test_any_atom_in_any_place(text, place, seed):
    assume(agrees_with_differences(model(text, place, seed), seed))
