"""Find the functions of plain entries that hide in terms φ(Ax + b), from the rows of A alone.

An entrywise row with one nonzero is a function of that entry. Differences along paths are chains,
equal entries are a consensus, and any other constraint row is a budget. A block of another
function counts if each of its rows reads an entry of its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from proxmodel.canonicalize.candidates import BudgetPart, ChainPart, ConsensusPart, Part, TermPart
from proxmodel.canonicalize.rows import Pattern, Rows, read_pattern
from proxmodel.composite import Function, Term
from proxmodel.functions import Affine, Ball, GroupNorm, L1Ball, MaxAbs, Piecewise
from proxmodel.functions.epigraph import Epigraph
from proxmodel.functions.families import Blockwise
from proxmodel.functions.paired import Paired
from proxmodel.functions.partition import Partition, distinct
from proxmodel.functions.reordered import Reordered
from proxmodel.functions.spectral import OfEigenvalues, Spectral, Triangle
from proxmodel.linalg.precision import ONCE_EQUAL
from proxmodel.linops import Array, Gather

NORMS = (GroupNorm, MaxAbs, Ball, L1Ball)  # they ignore signs, and entries that are always zero
_FEW_ROWS = 4  # among this many overlapping constraints, any one is worth holding exactly
_MAX_SYSTEMS = 4  # that are tested for being general, as each test is a pass over all the rows
_ROUNDING = 1e-14
_BLUR = 1e-9  # rows whose fingerprints agree this well are compared entry by entry
_MARKS = np.sin(np.arange(1.0, 4097.0) ** 2)  # numbers with no pattern, for fingerprints of rows


def in_general_systems(rows: Rows, systems: Callable[[], Array]) -> Array:
    """Mask of the rows of each written constraint that is a general system, such as Ax ≤ b.

    Many of its rows overlap, so any chains or budgets among them are chance, and not worth
    seeking. `systems` gives the number of each row's constraint.
    """
    pattern = rows.pattern
    if np.count_nonzero(is_long := pattern.counts > 2) <= _FEW_ROWS:
        return np.zeros(len(rows), bool)
    labels = systems()
    heights, is_general = np.bincount(labels, is_long), np.zeros(len(rows), bool)
    largest = np.argsort(-heights, kind="stable")[:_MAX_SYSTEMS]
    for label in largest[heights[largest] > _FEW_ROWS].tolist():
        own = labels == label
        system = pattern.take(chosen := own & (pattern.counts > 1))
        if (readers := np.bincount(system.columns)).max() == 1:
            continue
        rows_at, readers = np.flatnonzero(chosen).repeat(system.counts), readers[system.columns]
        # Two rows on the very same entries may be the two sides of one budget.
        is_crowded = readers > 2
        is_crowded[1:] |= (readers[1:] != readers[:-1]) & (rows_at[1:] == rows_at[:-1])
        crowded = rows_at[is_crowded & is_long[rows_at]]  # short rows overlap in chains and ties
        if np.count_nonzero(crowded[1:] != crowded[:-1]) >= _FEW_ROWS:
            is_general |= own
    return is_general


def recognize_rows(rows: Rows, is_limited: Array) -> list[Part]:
    """The chains, consensus sets and budgets among entrywise rows with several nonzeros.

    `is_limited` marks the entries of x that have a bound or a kink of their own.
    """
    parts, used = _linked(rows, len(is_limited))
    constraints = rows.take(~used & ~rows.function.sloped_entries)
    if len(constraints) and (budgets := _budgets(constraints, is_limited)) is not None:
        parts.append(budgets)
    return parts


def _linked(rows: Rows, size: int) -> tuple[list[Part], Array]:
    """Chains and consensus sets, and the mask of the rows that they use."""
    pattern, parts = rows.pattern, list[Part]()
    used = pattern.counts == 2
    if not used.any():
        return parts, used
    is_link = used & (pattern.values[pattern.starts] == -pattern.values[pattern.starts + 1])
    if not is_link.any():
        return parts, is_link
    centred = rows.function.substituted(None, rows.offset)
    is_link &= centred.homogeneous_entries
    used = np.zeros(len(rows), bool)
    if not is_link.any():
        return parts, used
    links = np.flatnonzero(is_link)
    tails, heads = (
        pattern.columns[pattern.starts[links]],
        pattern.columns[pattern.starts[links] + 1],
    )
    is_equality = (centred.lower == centred.upper)[links]
    sets = _components(tails, heads, size)
    label, count = sets[tails], int(sets.max()) + 1

    pairs = np.sort(tails * size + heads)
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    degree = np.bincount(np.concatenate(np.divmod(pairs, size)), minlength=size)
    nodes, edges = np.bincount(sets, degree > 0, count), np.bincount(sets, degree, count) / 2
    is_path = (edges == nodes - 1) & (np.bincount(sets, degree > 2, count) == 0)
    # A lone inequality is better off as a budget, which fuses with any bounds.
    has_penalty = np.bincount(label, centred.sloped_entries[links], count) > 0
    is_path &= (np.bincount(label, ~is_equality, count) > 0) & (has_penalty | (nodes > 2))
    if (in_chain := is_path[label]).any():
        index = _along_paths(tails[in_chain], heads[in_chain], sets, (degree == 1) & is_path[sets])
        used[links[in_chain]] = True
        parts.append(ChainPart(rows.take(used), index, _relabel(sets[index])))
    if (equal := is_equality & ~in_chain).any():
        sets = sets if equal.all() else _components(tails[equal], heads[equal], size)
        index = distinct(tails[equal], heads[equal])
        chosen = np.zeros(len(rows), bool)
        chosen[links[equal]] = True
        parts.append(ConsensusPart(rows.take(chosen), index, _relabel(sets[index])))
        used = used | chosen
    return parts, used


def _relabel(labels: Array) -> Array:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _graph(tails: Array, heads: Array, size: int) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))


def _components(tails: Array, heads: Array, size: int) -> Array:
    """For each entry, the label of the connected set that the links put it in."""
    if (heads == tails + 1).all():
        starts = np.ones(size, np.intp)
        starts[heads] = 0
        return np.cumsum(starts) - 1
    from scipy.sparse.csgraph import connected_components

    return connected_components(_graph(tails, heads, size), directed=False)[1]


def _along_paths(tails: Array, heads: Array, sets: Array, is_end: Array) -> Array:
    """The entries of the paths, one path after another and each from end to end."""
    if (heads == tails + 1).all():
        return distinct(tails, heads)
    from scipy.sparse.csgraph import breadth_first_order

    root, ends = len(sets), np.flatnonzero(is_end)
    ends = ends[np.unique(sets[ends], return_index=True)[1]]
    graph = _graph(np.append(tails, ends), np.append(heads, np.full(len(ends), root)), root + 1)
    order = breadth_first_order(graph, root, directed=False, return_predecessors=False)[1:]
    return order[np.argsort(sets[order], kind="stable")].astype(np.intp)


def _budgets(rows: Rows, is_limited: Array) -> Part | None:
    """The constraint rows that are worth holding exactly."""
    pattern, size = rows.pattern, len(is_limited)
    if len(rows) == 1 or (readers := np.bincount(pattern.columns)).max() == 1:
        return BudgetPart(rows, np.arange(len(rows)), np.zeros(len(rows)))
    leaders = parallel_leaders(pattern)
    if not (leads := leaders == np.arange(len(rows))).all():
        readers = np.bincount(pattern.columns, leads.repeat(pattern.counts))
    crowded = pattern.touches(readers > 1)
    firsts = pattern.values[pattern.starts].repeat(pattern.counts)
    is_sum = np.logical_and.reduceat(pattern.values == firsts, pattern.starts)
    is_equality = rows.function.lower == rows.function.upper
    ranks = -(2.0 * is_equality + is_sum) * (size + 1) - pattern.counts
    if (crowded & leads).sum() <= _FEW_ROWS:
        return BudgetPart(rows, leaders, ranks)
    # One row of a large system is not worth a slower prox, unless it is a simplex's sum.
    has_twin = np.bincount(leaders)[leaders] > 1
    is_simplex = is_sum & (is_equality | has_twin) & pattern.touches(is_limited)
    kept = (~crowded | is_simplex)[leaders]
    if not kept.any():
        return None
    part = BudgetPart(rows.take(kept), (np.cumsum(kept) - 1)[leaders[kept]], ranks[kept])
    worthy = part.function.floor == part.function.ceiling
    worthy[part.bundle.owners[~crowded[kept]]] = True
    return part if worthy.all() else part.take(worthy) if worthy.any() else None


def parallel_leaders(pattern: Pattern) -> Array:
    """For each row, the first of the rows that are multiples of it. No row may be empty."""
    starts, counts, values = pattern.starts, pattern.counts, pattern.values
    # Parallel rows get the same fingerprint to rounding, so sorting brings them together.
    marks = _MARKS[pattern.columns & (len(_MARKS) - 1)]  # a remainder, as that is a power of two
    fingerprint = np.add.reduceat(values * marks, starts) / values[starts]
    order, leaders = np.argsort(fingerprint), np.arange(len(counts))
    fingerprint = fingerprint[order]
    later = 1 + np.flatnonzero(np.diff(fingerprint) <= _BLUR * np.abs(fingerprint[1:]))
    later = later[counts[order[later]] == counts[order[later - 1]]]
    if len(later) == 0:
        return leaders
    sizes = counts[order[later]]
    pair = np.repeat(np.arange(len(later)), sizes)
    along = np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair]
    own, twin = starts[order[later]][pair], starts[order[later - 1]][pair]
    shape, other = values[own + along] / values[own], values[twin + along] / values[twin]
    differs = pattern.columns[own + along] != pattern.columns[twin + along]
    differs |= np.abs(shape - other) > ONCE_EQUAL * np.abs(shape)
    fresh = np.ones(len(counts), bool)
    fresh[later] = np.bincount(pair, differs) > 0
    leaders[order] = np.minimum.reduceat(order, np.flatnonzero(fresh))[np.cumsum(fresh) - 1]
    return leaders


def idle_rows(term: Term, pattern: Pattern) -> Array:
    """Mask of the rows of a norm that add nothing: always zero, or in a block of weight zero."""
    function = term.function
    if not isinstance(function, NORMS):
        return np.zeros(function.size, bool)
    idle = (pattern.counts == 0) & (term.offset == 0)
    nothing = np.inf if function.is_indicator else 0.0
    return idle | (function.weights == nothing)[function.labels]


def recognize_term(term: Term, pattern: Pattern, ids: Array, idle: Array) -> list[Part]:
    """The blocks of a term that is not entrywise, as functions of x by the affine rule."""
    function, offset = term.function, term.offset
    if not isinstance(function, Blockwise):  # it is not taken apart
        whole = _whole(function, pattern, offset, ids) if (pattern.counts == 1).all() else None
        if whole is None and isinstance(function, Spectral) and pattern.counts.max() == 1:
            whole = _paired(function, pattern, offset, ids)
        return [] if whole is None else [whole]
    rows = np.flatnonzero(
        ~idle & ~function.blocks.any(~idle & (pattern.counts != 1))[function.labels]
    )
    if len(rows) == 0:
        return []
    index, scale = pattern.columns[pattern.starts[rows]], pattern.values[pattern.starts[rows]]
    labels, centre = function.labels[rows], -offset[rows] / scale + 0.0
    blocks = Partition(labels, function.blocks.count)
    usable = ~blocks.any(_repeats(index, labels))
    if isinstance(function, GroupNorm | Ball) and len(usable) == 1 and not usable[0]:
        return _without_repeats(function, Gather(index, index.max() + 1, scale), centre, ids[rows])
    magnitude = np.abs(scale) if isinstance(function, NORMS) else scale
    plain = ~blocks.any(centre != 0) & blocks.is_constant(magnitude) & ~blocks.any(magnitude < 0)
    if not (function.is_homogeneous or isinstance(function, NORMS)):
        plain &= ~blocks.any(scale != 1)

    parts: list[Part] = []
    for is_plain in (True, False):
        chosen = np.flatnonzero((usable & (plain == is_plain))[labels])
        if len(chosen) == 0:
            continue
        piece = function if len(chosen) == function.size else function.restrict(rows[chosen])
        factor = magnitude[chosen][piece.blocks.members]
        rewritten: Function
        if not is_plain:
            rewritten = Affine(piece, scale[chosen], centre[chosen])
        elif (factor == 1).all():
            rewritten = piece
        else:  # a norm's weight, or a ball's radius, absorbs the scale
            rewritten = piece.reweighted(
                piece.weights * factor ** (-1 if piece.is_indicator else 1)
            )
        parts.append(
            TermPart(rewritten, index[chosen], piece.labels, ids[rows[chosen]], scale[chosen])
        )
    return parts


def implied_bounds(term: Term) -> tuple[Term, Array] | None:
    """The bounds on x that an epigraph's domain implies, and the rows of the term that set them."""
    function, order = term.function, np.arange(term.function.size)
    if isinstance(function, Reordered):
        order, function = function.order, function.inner
    if not (
        isinstance(function, Epigraph) and isinstance(box := function.inner.domain(), Piecewise)
    ):
        return None
    if (pattern := read_pattern(term.operator)) is None:
        return None
    kept = np.flatnonzero(box.bounded_entries & (pattern.counts[order[: box.size]] == 1))
    rows = order[kept]
    at = pattern.starts[rows]
    reads = Gather(pattern.columns[at], term.operator.shape[1], pattern.values[at])
    return (
        (Term(box.restrict(kept), reads, term.offset[rows], term.sources), rows)
        if len(rows)
        else None
    )


def _repeats(index: Array, labels: Array) -> Array:
    """Mask of the rows that read an entry which their block has already read."""
    repeats = np.zeros(len(index), bool)
    if np.bincount(index).max(initial=0) > 1:
        order = np.lexsort((index, labels))
        repeats[order[1:]] = (np.diff(index[order]) == 0) & (np.diff(labels[order]) == 0)
    return repeats


def _without_repeats(
    function: GroupNorm | Ball, reads: Gather, centre: Array, ids: Array
) -> list[Part]:
    """One Euclidean norm that reads entries twice, as a symmetric matrix's does: squares add."""
    index, position = np.unique(reads.index, return_inverse=True)
    copies, scale = Partition(position), np.sqrt(np.bincount(position, reads.values**2))
    if not copies.is_constant(centre).all():
        return []
    lift = Gather(position, len(index), reads.values / scale[position])
    norm: Function = type(function)(np.zeros(len(index), np.intp), function.weights)
    scale = np.where(np.abs(scale - scale[0]) <= _ROUNDING * scale, scale[0], scale)
    norm = Affine(norm, scale, centre[copies.members])
    return [TermPart(norm, index, np.zeros(len(index), np.intp), ids, scale, lift)]


def _whole(function: Function, pattern: Pattern, offset: Array, ids: Array) -> Part | None:
    index, scale, lift = pattern.columns, pattern.values, None
    if isinstance(function, Spectral) and _is_symmetric(function, index, scale, offset):
        function = triangle = Triangle(function)
        lift = triangle.unfold
        members = Partition(lift.index).members
        index, scale, offset = index[members], (scale / lift.values)[members], lift.rmatvec(offset)
        scale = np.where(np.abs(scale - scale[0]) <= _ROUNDING * np.abs(scale), scale[0], scale)
    if np.bincount(index).max() > 1:
        return None
    if function.ties is not None and not Partition(function.ties).is_constant(np.abs(scale)).all():
        return None
    if offset.any() or (scale != 1).any():
        function = Affine(function, scale, -offset / scale + 0.0)
    return TermPart(function, index, np.zeros(len(index), np.intp), ids, scale, lift)


def _paired(function: Spectral, pattern: Pattern, offset: Array, ids: Array) -> Part | None:
    """A matrix [[A, −B], [B, A]] of plain entries, each with the same total weight."""
    index, position = np.unique(pattern.columns, return_inverse=True)
    scale = np.sqrt(np.bincount(position, pattern.values**2))
    reads, values = np.zeros(function.size, np.intp), np.zeros(function.size)
    reads[pattern.counts == 1], values[pattern.counts == 1] = position, pattern.values
    lift = Gather(reads, len(index), values / scale[reads])
    folded, sizes = lift.rmatvec(offset), np.abs(pattern.values)
    if not (
        Paired.spans(function.shape, reads, np.sign(values))
        and np.ptp(scale) <= _ROUNDING * scale[0]
        and Partition(position).is_constant(sizes).all()
        and np.abs(lift.matvec(folded) - offset).max() <= _ROUNDING * np.abs(offset).max()
    ):
        return None
    scale = np.full(len(index), scale[0])
    paired = Affine(Paired(function, lift), scale, -folded / scale + 0.0)
    return TermPart(paired, index, np.zeros(len(index), np.intp), ids, scale, lift)


def _is_symmetric(function: Spectral, index: Array, scale: Array, offset: Array) -> bool:
    """Whether the function's argument is a symmetric matrix for every x."""
    if function.shape[0] != function.shape[1]:
        return False
    arrays = [index, scale] if isinstance(function, OfEigenvalues) else [index, scale, offset]
    return all((m == m.T).all() for m in (array.reshape(function.shape) for array in arrays))
