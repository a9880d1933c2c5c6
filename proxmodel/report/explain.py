"""The derivation of a model's composite form, from the model as written to the method."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np

from proxmodel.canonicalize.form import Form
from proxmodel.certify.judge import Judge
from proxmodel.composite import Block, Composite, Formula, Function, Term
from proxmodel.expressions import Expression
from proxmodel.expressions.objectives import Objective
from proxmodel.expressions.printing import escape_latex
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import Affine
from proxmodel.report.document import Document, Line, Piece, Section, Table
from proxmodel.report.duality import dual_lines
from proxmodel.report.method import method_lines
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.dual_route import DualRoute
from proxmodel.solvers.monitor import Options

_MAX_ITEMS, _MAX_SOURCES = 6, 3

_F = Formula("f(x)", "f(x)")
_G = Formula("g(x)", "g(x)")
_H = Formula("h(Kx + c)", "h(Kx + c)")
_METRIC = Formula("U = diag(u)", r"U = \operatorname{diag}(u)")
_PROX = Formula(
    "prox(v) = argmin g(z) + ½‖z − v‖²_U",
    r"\operatorname{prox}_{g,U}(v) = \arg\min_z\, g(z) + \tfrac12 \|z - v\|_U^2",
)
_KEY = (
    "In the formulas below, z is a term's argument, letters such as w and λ are its constants, "
    "and I(…) is 0 where the condition holds and ∞ elsewhere."
)
_Z, _V = Formula("z", "z"), Formula("v", "v")

# By its id, each source that has parts in f and elsewhere, with the names of those parts by place.
_Divided = dict[int, tuple[Any, dict[str, list[str]]]]


def explain(objective: Objective, constraints: Sequence[Any], form: Form) -> Document:
    """How the model becomes f + g (+ h), and how that is solved."""
    problem = form.composite
    dual = DualRoute(Judge(problem, Options.tol), Costs(problem))
    has_dual = not problem.is_separable and dual.obstacle is None
    divided = _divided(problem)
    sections = [
        Section("The model", [_model(objective, constraints), _unknowns(form)]),
        Section("Rewrites", _rewrites(form)),
        Section("The composite form", _split(problem)),
        Section("Terms that are divided", _divisions(divided)),
        Section("The smooth part f", _smooth(problem, divided)),
        Section("Terms that share entries", _overlaps(problem)),
        Section("The blocks of g", _blocks(form, divided)),
        Section("The coupled terms h", _coupled(problem, divided)),
        Section("The dual", dual_lines(dual.dual) if has_dual else []),
        Section("The method", method_lines(problem, dual)),
        Section("Advice", _notes(problem, "advice")),
    ]
    return Document([section for section in sections if section.lines])


def problem_latex(objective: Objective, constraints: Sequence[Any]) -> str:
    """The model as displayed mathematics, dollar signs included."""
    return f"$${_model(objective, constraints).latex()}$$"


def count_blocks(function: Function) -> int:
    """The number of blocks that the function is a sum over."""
    labels = function.labels
    return function.size if labels is None else int(labels.max(initial=-1)) + 1


def distinct_sources(sources: Iterable[Any]) -> list[Any]:
    """Each source once, by identity, because == between expressions builds a constraint."""
    return list({id(source): source for source in sources}.values())


def _model(objective: Objective, constraints: Sequence[Any]) -> Table:
    rows = [(type(objective).__name__.lower(), _formula(objective.expr))]
    shown = [_formula(constraint) for constraint in constraints[:_MAX_ITEMS]]
    if len(constraints) > _MAX_ITEMS:
        more = f"and {len(constraints) - _MAX_ITEMS:,} more"
        shown.append(Formula(f"… {more}", rf"\dots\text{{ {more}}}"))
    rows += [("" if i else "subject to", formula) for i, formula in enumerate(shown)]
    return Table(rows)


def _formula(source: Any) -> Formula:
    text = str(source)
    if hasattr(source, "latex"):
        return Formula(text, source.latex())
    return Formula(text, escape_latex(text))


def _listed(sources: Sequence[Any], divided: Container[int] = ()) -> list[Piece]:
    sources, pieces = distinct_sources(sources), list[Piece]()
    for source in sources[:_MAX_SOURCES]:
        lead = ";  ", *["a part of "] * (id(source) in divided)
        pieces += [*lead, _formula(source) if hasattr(source, "latex") else str(source)]
    more = len(sources) - _MAX_SOURCES
    return pieces[1:] + [f" and {more:,} more"] * (more > 0)


def _counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _entries(count: int) -> str:
    return _counted(count, "entry", "entries")


def _capped(items: Sequence[Any], noun: str) -> list[Line]:
    more = len(items) - _MAX_ITEMS
    return [Line([f"… and {_counted(more, 'more ' + noun)}"], 1)] if more > 0 else []


def _notes(problem: Composite, *stages: str, overlaps: bool = False) -> list[Line]:
    texts = dict.fromkeys(
        note.text
        for note in problem.notes
        if note.stage in stages and (note.overlap is not None) == overlaps
    )
    shown = [*list(texts)[:_MAX_ITEMS], "… and others"][: len(texts)]
    return [Line([text], 1) for text in shown]


def _unknowns(form: Form) -> Line:
    size, removed = form.layout.size, form.layout.size - form.composite.size
    added = size - sum(variable.stored_size for variable in form.variables)
    words = f"It has {_counted(size - added, 'unknown')} in "
    words += _counted(len(form.variables), "variable")
    words += f", and the rewrites add {added:,}" * (added > 0)
    words += f". The presolve removes {removed:,}" * (removed > 0)
    return Line([words + ". In f(x) and g(x) below, x is all of them as one vector."])


def _rewrites(form: Form) -> list[Line]:
    lines = [Line(["Maximising the objective is minimising its negative."], 1)] * (form.sign < 0)
    for note in form.composite.notes:
        if note.stage == "rewrite":
            rule = note.text[:1].upper() + note.text[1:]
            lines += [Line([rule + "."], 1), Line(["in ", *_listed(note.sources)], 2)]
    return lines


def _split(problem: Composite) -> list[Line | Table]:
    parts = [
        (_F, " is smooth, and is used through its gradient.", _has_f(problem)),
        (_G, " is a sum over disjoint blocks, and is used through its prox.", problem.blocks),
        (_H, " holds the terms that could not join g, each of an affine map.", problem.coupled),
    ]
    present = [(symbol, words) for symbol, words, exists in parts if exists]
    text, latex = (" + ".join(symbol[i] for symbol, _ in present) or "0" for i in (0, 1))
    return [
        Table([("minimize", Formula(text, latex))]),
        *(Line(part, 1) for part in present),
        Line([_KEY]),
    ]


def _has_f(problem: Composite) -> bool:
    return bool(problem.smooth) or (problem.linear is not None and bool(problem.linear.any()))


def _divided(problem: Composite) -> _Divided:
    found: _Divided = {}
    places: dict[str, Sequence[Term | Block]]
    places = {"f": problem.smooth, "g": problem.blocks, "h": problem.coupled}
    for place, items in places.items():
        for item in items:
            for source in distinct_sources(item.sources):
                parts = found.setdefault(id(source), (source, {}))[1]
                parts.setdefault(place, []).append(item.function.name)
    return {key: pair for key, pair in found.items() if "f" in pair[1] and len(pair[1]) > 1}


def _divisions(divided: _Divided) -> list[Line]:
    lines = []
    for source, parts in list(divided.values())[:_MAX_ITEMS]:
        shares = [f"{place} ({', '.join(dict.fromkeys(names))})" for place, names in parts.items()]
        lines.append(Line([*_listed([source]), " is divided between " + " and ".join(shares)], 1))
        atoms = post_order([source]) if isinstance(source, Expression) else []
        for prox in {atom.undivided_prox for atom in atoms if hasattr(atom, "undivided_prox")}:
            lines.append(
                Line(["kept whole, the atom with weight w has at ", _V, " the prox ", prox], 2)
            )
    why = [Line(["A smooth part goes to f, where its curvature is used."])] * bool(lines)
    return lines + _capped(list(divided), "term") + why


def _term(term: Term, divided: _Divided) -> list[Line]:
    function = term.function
    shape = f" is an affine map of x with {_entries(function.size)}"
    return [
        Line(_listed(term.sources, divided) or [function.name], 1),
        Line([f"{function.name}: ", function.formula, ", where ", _Z, shape], 2),
    ]


def _smooth(problem: Composite, divided: _Divided) -> list[Line]:
    lines = [line for term in problem.smooth[:_MAX_ITEMS] for line in _term(term, divided)]
    lines += _capped(problem.smooth, "term")
    if problem.linear is not None and (count := np.count_nonzero(problem.linear)):
        lines.append(Line([f"a linear term in {_entries(int(count))} of x"], 1))
    if len(problem.smooth) > 1:
        lines.append(Line(["Gradients add, so smooth terms may share entries freely."]))
    return lines


def _overlaps(problem: Composite) -> list[Line]:
    if not (edges := _notes(problem, "separate", overlaps=True)):
        return []
    lead = "The prox of a sum is not, in general, one prox after another, so these need a rule:"
    fused = _notes(problem, "fuse")
    return [Line([lead]), *edges, *[Line(["The rules that apply:"])] * bool(fused), *fused]


def _blocks(form: Form, divided: _Divided) -> list[Line]:
    blocks = form.composite.blocks
    if not blocks:
        return []
    count = sum(count_blocks(block.function) for block in blocks)
    if count == 1:
        lead: list[Piece] = ["g is a single block. In the metric ", _METRIC, ", it has "]
    else:
        lead = [
            f"g is a sum over {count:,} blocks that share no entry, and the metric ",
            _METRIC,
            " is diagonal. So the separability lemma applies, and each block has its own part of ",
        ]
    lines = [Line([*lead, _PROX, "."])]
    lines += [line for block in blocks[:_MAX_ITEMS] for line in _block(block, form, divided)]
    lines += _capped(blocks, "kind")
    free = np.ones(form.composite.size, bool)
    for block in blocks:
        free[block.index] = False
    if free.any():
        names = form.describe(np.flatnonzero(free))
        lines.append(Line([f"g does not involve {names}, so the prox leaves that as it is."]))
    return lines


def _block(block: Block, form: Form, divided: _Divided) -> list[Line]:
    function = block.function
    count = count_blocks(function)
    if function.labels is None:
        extent = _entries(count) + ", each a block" * (count > 1)
    else:
        sizes = np.bincount(function.labels)
        least, most = int(sizes.min()), int(sizes.max())
        extent = (
            f"{_counted(count, 'block')} of {f'{least:,} to ' * (least < most)}{_entries(most)}"
        )
    metric = (
        "any positive value for each entry"
        if function.ties is None
        else "entries of a block share one value, because this prox is exact only then"
    )
    return [
        Line([f"{function.name} on {form.describe(block.index)} ({extent})"], 1),
        *[Line(["from: ", *_listed(block.sources, divided)], 2)] * bool(block.sources),
        Line(["function: ", function.formula, *_change_of_argument(function)], 2),
        Line(["prox at ", _V, ": ", function.prox_formula], 2),
        Line([f"metric: {metric}"], 2),
        *[Line([f"exact because {block.reason}"], 2)] * bool(block.reason),
    ]


def _change_of_argument(function: Function) -> list[Piece]:
    """The a and c of φ(a(z − c)), where they are single numbers. a = −1 turns max into min."""
    if not isinstance(function, Affine):
        return []
    values = {"a": function.scale, "c": function.centre}
    known = [f"{name} = {v.flat[0] + 0.0:.6g}" for name, v in values.items() if not np.ptp(v)]
    return [", with " + " and ".join(known)] * bool(known)


def _coupled(problem: Composite, divided: _Divided) -> list[Line]:
    if problem.is_separable:
        return []
    lines = [line for term in problem.coupled[:_MAX_ITEMS] for line in _term(term, divided)]
    reasons = _notes(problem, "separate")
    why = [Line(["Why they are not in g:"]), *reasons] if reasons else []
    return lines + _capped(problem.coupled, "term") + why
