"""Move public norms out of the records' atoms, as CVXPY's own reductions would.

In ``pos(1 - y * (x @ w) + norm(w))`` the norm becomes a hidden variable that bounds it. The hinge
is then a function of one affine form, which has a closed form.
"""

from collections.abc import Callable, Hashable

import cvxpy as cp
from cvxpy.atoms.pnorm import Pnorm

from lipext._trusted.losses.declared.trees import Expression, children, containing, nodes, rewrite
from lipext._trusted.programs.algebra import directions, spelling
from lipext._trusted.programs.curvature import is_provable
from lipext._trusted.programs.leaves import Field, Weight
from lipext._trusted.programs.roles import Roles
from lipext._types import Shape


def lift_norms(roles: Roles, hide: Callable[[Shape], Weight]) -> None:
    """Replace the norms that a term rises with, if it is then still convex."""
    bounds: dict[Hashable, Weight] = {}

    def bound_on(norm: Expression) -> Expression:
        if (key := spelling(norm)) not in bounds:
            bounds[key] = hide(norm.shape)
            roles.constraints.append(norm <= bounds[key])
        return bounds[key]

    def lifted(term: Expression) -> Expression:
        norms = {id(norm) for norm in _enclosed_norms(term) if directions(term, norm) == {1}}

        def replacing(by: Callable[[Expression], Expression]) -> Expression:
            return rewrite(term, lambda old, new: by(old) if id(old) in norms else new)

        is_convex = norms and is_provable(replacing(lambda norm: cp.Variable(norm.shape)))
        return replacing(bound_on) if is_convex else term

    roles.terms = [lifted(term) for term in roles.terms]


def _enclosed_norms(term: Expression) -> list[Expression]:
    """Return the norms of the weights alone that stand under a curved atom of the record.

    One with a private factor of unknown sign stays, since only a curved part has that clipped at 0.
    So does one that also stands outside the atom.
    """
    private = containing(term, Field)
    atoms = [node for node in nodes(term) if id(node) in private and children(node)]
    args = [arg for atom in atoms if not atom.is_atom_affine() for arg in atom.args]
    unsigned = nodes(*(arg for arg in args if not arg.is_dcp()))
    kept = private | {id(node) for node in (*unsigned, *nodes(term, below=_affine_args))}
    return [node for node in nodes(*args) if id(node) not in kept and _is_norm(node)]


def _affine_args(node: Expression) -> list[Expression]:
    return children(node) if children(node) and node.is_atom_affine() else []


def _is_norm(node: Expression) -> bool:
    is_euclidean = isinstance(node, Pnorm) and node.p == 2
    is_known = is_euclidean or isinstance(node, cp.norm1 | cp.norm_inf)
    return is_known and node.size == 1 and node.args[0].is_affine() and not node.is_constant()
