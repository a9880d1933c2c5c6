"""The public interface. Later releases may add to it, but never take away or rename."""

import inspect
import re
from pathlib import Path

import pytest

import proxmodel as pm
from proxmodel.bridge import solver_names
from tests.problems import lasso

DOCS = Path(__file__).parent.parent / "docs"

# Each call with its parameters and their defaults.
CALLS = """
Constant(value, name=None)
ExpCone(x, y, z)
Maximize(expr)
Minimize(expr)
NonNeg(expr)
NonPos(expr)
OpRelEntrConeQuad(X, Y, Z, m, k)
PSD(expr)
Parameter(shape=(), name=None, value=None, **attributes)
PowCone3D(x, y, z, alpha)
PowConeND(W, z, alpha, axis=0)
Problem(objective, constraints=None)
RelEntrConeQuad(x, y, z, m, k)
SOC(t, X, axis=0)
Variable(shape=(), name=None, **attributes)
Zero(expr)
abs(x)
as_cvxpy_solver(**options)
bmat(block_lists)
box(x, lower, upper)
broadcast_to(expr, shape)
check_atom(atom, shape=5, scale=1.0)
concatenate(arg_list, axis=0)
conj(expr)
consensus(xs)
conv(lh_expr, rh_expr)
convolve(lh_expr, rh_expr)
cummax(x, axis=0)
cumsum(expr, axis=0)
cvar(x, beta)
deep_flatten(x)
diag(expr, k=0)
diff(x, k=1, axis=0)
dotsort(X, W)
einsum(subscripts, *exprs, optimize='greedy')
elastic_net(x, l1, l2)
entr(x)
exp(x)
from_cvxpy(problem)
geo_mean(x, p=None, max_denom=1024, approx=True, axis=None, keepdims=False)
graph_tv(x, graph, weight='weight')
group_norm(x, groups, weights=None)
harmonic_mean(x)
hermitian_wrap(arg)
hstack(arg_list)
huber(x, M=1)
imag(expr)
indicator(constraints)
installed_solvers()
inv_pos(x)
inv_prod(value, approx=True)
kl_div(x, y)
kron(lh_expr, rh_expr)
lambda_max(A)
lambda_min(X)
lambda_sum_largest(X, k)
lambda_sum_smallest(X, k)
log(x)
log1p(x)
log_det(A)
log_normcdf(x)
log_sum_exp(x, axis=None, keepdims=False)
loggamma(x)
logistic(x)
logistic_loss(z, y)
matmul(lh_exp, rh_exp)
matrix_frac(X, P)
max(x, axis=None, keepdims=False)
maximum(arg1, arg2, *args)
mean(x, axis=None, keepdims=False)
min(x, axis=None, keepdims=False)
minimum(arg1, arg2, *args)
mixed_norm(X, p=2, q=1)
moveaxis(expr, source, destination)
multiply(lh_expr, rh_expr)
neg(x)
nonneg(x)
norm(x, p=2, axis=None, keepdims=False)
norm1(expr, axis=None, keepdims=False)
norm2(x, axis=None)
normNuc(A)
norm_inf(expr, axis=None, keepdims=False)
outer(x, y)
partial_optimize(prob, opt_vars=None, dont_opt_vars=None)
partial_trace(expr, dims, axis=0)
partial_transpose(expr, dims, axis=0)
permute_dims(expr, axes)
perspective(f, s, f_recession=None)
pnorm(x, p=2, axis=None, keepdims=False, max_denom=1024, approx=True)
pos(x)
power(x, p, max_denom=1024, approx=True)
promote(expr, shape)
prox(g, v, metric=1.0)
psd_wrap(arg)
ptp(x, axis=None, keepdims=False)
quad_form(x, P, assume_PSD=False)
quad_over_lin(x, y, axis=None, keepdims=False)
quadratic(x, Q, q=None, p=0)
quantum_cond_entr(rho, dims, sys=0, quad_approx=(3, 3))
quantum_rel_entr(X, Y, quad_approx=(3, 3))
real(expr)
register_cvxpy()
rel_entr(x, y)
reshape(expr, shape, order=None)
scalar_product(x, y)
scalene(x, alpha, beta)
sigma_max(A)
simplex(x, total=1, axis=None)
skew_symmetric_wrap(arg)
sqrt(x)
square(x)
squeeze(expr, axis=None)
stack(arrays, axis=0)
std(x, axis=None, keepdims=False, ddof=0)
sum(expr, axis=None, keepdims=False)
sum_largest(x, k, axis=None, keepdims=False)
sum_smallest(x, k, axis=None, keepdims=False)
sum_squares(expr, axis=None, keepdims=False)
suppfunc(x, constraints)
swapaxes(expr, axis1, axis2)
symmetric_wrap(arg)
tr_inv(X)
trace(expr)
transpose(expr, axes=None)
tv(value, *args)
upper_tri(expr)
var(x, axis=None, keepdims=False, ddof=0)
vdot(x, y)
vec(X, order=None)
vec_to_upper_tri(expr, strict=False)
von_neumann_entr(X, quad_approx=())
vstack(arg_list)
xexp(x)
Problem.solve(solver='auto', *, tol=1e-06, max_iters=100000, time_limit=None, warm_start=True, verbose=False, callback=None, requires_grad=False, **options)
Problem.iterate(solver='dbb', *, tol=1e-06, max_iters=100000, time_limit=None, warm_start=True, **options)
Problem.path(parameter, values=None, **options)
Problem.canonicalize()
Problem.explain()
Problem.to_cvxpy()
Problem.compare(solver=None, **options)
Problem.variables()
Problem.parameters()
Problem.is_dcp(dpp=False)
Problem.backward()
Problem.derivative()
estimators.Classifier(loss='logistic', penalty='l1', constraints=None, alpha=1.0, fit_intercept=True, *, class_weight=None, l1_ratio=0.5, groups=None, penalty_weights=None, warm_start=False, solver='auto', tol=1e-08, max_iter=100000)
estimators.ClassifierCV(loss='logistic', penalty='l1', constraints=None, alphas=100, fit_intercept=True, *, cv=None, eps=0.001, rule='min', class_weight=None, l1_ratio=0.5, groups=None, penalty_weights=None, solver='auto', tol=1e-08, max_iter=100000, n_jobs=None, verbose=False)
estimators.Regressor(loss='squared', penalty='l1', constraints=None, alpha=1.0, fit_intercept=True, *, epsilon=1.35, quantile=0.5, l1_ratio=0.5, groups=None, penalty_weights=None, warm_start=False, solver='auto', tol=1e-08, max_iter=100000)
estimators.RegressorCV(loss='squared', penalty='l1', constraints=None, alphas=100, fit_intercept=True, *, cv=None, eps=0.001, rule='min', epsilon=1.35, quantile=0.5, l1_ratio=0.5, groups=None, penalty_weights=None, solver='auto', tol=1e-08, max_iter=100000, n_jobs=None, verbose=False)
MetricRule.update(s, y, metric)
SmoothAtom.value(z)
SmoothAtom.gradient(z)
ProxAtom.value(z)
ProxAtom.prox(v, metric)
plot.convergence(problem, solvers=('dbb', 'bb', 'fista', 'pg'), *, start=None, tol=1e-09, max_iters=500, ax=None, **options)
plot.graph(problem, *, ax=None)
plot.iterates(problem, start=None, *, solver='dbb', step=2, max_iters=30, ax=None, **options)
plot.metric(problem, *, solver='dbb', start=None, entries=20, max_iters=40, ax=None, **options)
plot.path(result, variable=None, *, names=None, ax=None)
plot.prox(g, metrics=(0.5, 1.0, 4.0), *, limits=(-3.0, 3.0), ax=None)
plot.stepper(problem, start=None, *, solvers=('dbb', 'bb', 'fista', 'pg'), mu=(1e-06, 0.01, 1.0, 100.0), max_iters=30, **options)
plot.validation(estimator, *, ax=None)
""".strip().splitlines()  # noqa: E501

NAMES = """
Constraint DCPError DataError Expression MetricRule ProxAtom ProxmodelError ProxmodelWarning
ShapeError SmoothAtom UnsupportedError plot
INFEASIBLE INFEASIBLE_INACCURATE OPTIMAL OPTIMAL_INACCURATE SOLVER_ERROR UNBOUNDED
UNBOUNDED_INACCURATE USER_LIMIT
ParameterError SolverError CBC CLARABEL COO_CANON_BACKEND COPT COSMO CPLEX CPP_CANON_BACKEND
CUCLARABEL CUOPT CVXOPT DAQP DIFFCP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI HIGHS IPOPT KNITRO
MOREAU MOSEK MPAX NAG OSQP PDCS PDLP PIQP PROXQP QOCO QPALM ROBUST_KKTSOLVER RUST_CANON_BACKEND
SCIP SCIPY SCIPY_CANON_BACKEND SCS SDPA UNO XPRESS
"""

ATTRIBUTES = """nonneg pos nonpos neg bounds symmetric PSD NSD diag sparsity complex imag hermitian
    integer boolean"""
LEAF = """gradient delta attributes bounds get_bounds project project_and_assign sparse_idx
    value_sparse is_pos is_neg is_diag"""
MEMBERS = {
    "Problem": """status value solver_stats objective constraints var_dict param_dict constants
        atoms size_metrics compilation_time is_dpp is_lp is_qp is_dgp is_dqcp is_mixed_integer""",
    "expression": """value shape size ndim T curvature sign name variables parameters is_dcp
        is_convex is_concave is_affine is_constant is_nonneg is_nonpos sum mean max min reshape
        flatten cumsum trace H id label set_label constants atoms is_dpp is_dgp is_dqcp is_real
        is_imag is_complex is_symmetric is_hermitian is_skew_symmetric is_psd is_nsd is_pwl
        is_quadratic is_qpwa std var ptp""",
    "variable": LEAF,
    "parameter": LEAF,
    "objective": "expr value id label set_label variables parameters constants atoms is_dcp is_dpp",
    "constraint": """dual_value violation residual value shape args is_dcp id constr_id ndim name
        label set_label variables parameters constants atoms is_dpp""",
    "cone": "parts dual_value residual",
    "block": "function index",
    "error": """DCPError DataError ParameterError ProxmodelError ShapeError SolverError
        UnsupportedError""",
    "stepper": "save",
    "package": "constraints settings transforms __version__",
    "constraints": "SOC second_order",
    "settings": "OPTIMAL CLARABEL SOLUTION_PRESENT INF_OR_UNB INACCURATE ERROR",
    "transforms": "indicator",
    "form": "smooth blocks coupled is_separable",
    "stats": "solver_name setup_time solve_time num_iters residual gap history extra_stats",
    "record": "iteration objective residual seconds",
    "state": """iteration x objective residual previous gradient metric backtracks gradient_step
        bb1 bb2 dual""",
    "path": "parameter values solutions objectives statuses",
}


def signature(name):
    target = pm
    for part in name.split("."):
        target = getattr(target, part)
    full = inspect.signature(target)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return name + str(inspect.Signature(bare))


@pytest.mark.parametrize("call", CALLS)
def test_signatures(call):
    assert signature(call.partition("(")[0]) == call


def test_nothing_else_is_exported():
    calls = {call.partition("(")[0] for call in CALLS}
    assert set(pm.__all__) == {name for name in calls if "." not in name} | set(NAMES.split())
    for module in ("plot", "estimators"):
        assert {f"{module}.{name}" for name in getattr(pm, module).__all__} <= calls


def test_members():
    weight = pm.Parameter(nonneg=True, value=20.0)
    problem, x = lasso(weight=weight)
    state, path = next(problem.iterate()), problem.path(weight, [20.0])
    stats, form = problem.solver_stats, problem.canonicalize()
    plane = pm.Problem(pm.Minimize(pm.sum_squares(pm.Variable(2) - 1)))
    objects = {
        "Problem": problem,
        "expression": x + 1,
        "variable": x,
        "parameter": pm.Parameter(2),
        "objective": problem.objective,
        "constraint": x >= 0,
        "cone": pm.SOC(x[0], x[1:]),
        "block": form.blocks[0],
        "package": pm,
        **{name: getattr(pm, name) for name in ("error", "constraints", "settings", "transforms")},
        "stepper": pm.plot.stepper(plane, [3, 2], solvers=["dbb"], mu=[1.0]),
        "form": form,
        "stats": stats,
        "record": stats.history[0],
        "state": state,
        "path": path,
    }
    for kind, members in MEMBERS.items():
        assert [name for name in members.split() if not hasattr(objects[kind], name)] == []


@pytest.mark.parametrize("name", ATTRIBUTES.split())
def test_attributes(name):
    setting = {"bounds": [0, 1], "sparsity": ([0], [1])}.get(name, True)
    assert pm.Parameter((2, 2), **{name: setting}).attributes[name]


def test_every_name_on_the_api_page_is_pinned():
    page = (DOCS / "api.md").read_text("utf-8")
    listed = set(re.findall(r"[ |]`(?:\w+\.)?([A-Za-z]\w*)[`(]", page))
    pinned = " ".join([*CALLS, NAMES, ATTRIBUTES, *MEMBERS, *MEMBERS.values()])
    builtins = {"ValueError", "NotImplementedError"}
    assert listed - set(re.findall(r"\w+", pinned)) == builtins


@pytest.mark.parametrize("name", sorted(set(pm.__all__) - set(solver_names.__all__)))
def test_every_name_is_documented(name):
    manual = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    assert re.search(rf"[`( ]{name}[`(]", manual)
    assert name.isupper() or getattr(pm, name).__doc__


def test_errors_share_one_base():
    for error in (pm.ShapeError, pm.DataError, pm.DCPError, pm.UnsupportedError):
        assert issubclass(error, pm.ProxmodelError)
