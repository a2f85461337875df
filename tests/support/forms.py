"""Forms written down as matrices, and every solver forced on them."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from marco.solvers.blocked import _dense
from marco.solvers.sparse import _inline, _plan, _system
from marco.solvers.sparse.factors import _schur
from marco.symbolic._atoms import Atoms
from marco.symbolic._form import Form
from marco.symbolic._graph import Node
from marco.symbolic._polynomial import collect, zeros


def form_of(rows, targets, weight, parts=None, partner=None, tilted=None):
    """Row r is (rows[r] + y[-1] tilted[r]) @ x - targets[r], and has the weight y[weight[r]]."""
    y, atoms = Node(None, (), (weight.max() + 2,), np.float64), Atoms()
    atom, (height, size) = atoms.opaque(y).atom, rows.shape

    def entries(matrix, atom, first):
        matrix = sparse.coo_array(matrix)
        return collect(height, matrix.row, first + matrix.col, atom, matrix.data)

    affine = entries(rows, 0, 1) - entries(targets[:, None], 0, 0)
    affine += zeros(height) if tilted is None else entries(tilted, atom[-1], 1)
    weights = collect(height, np.arange(height), 0, atom[weight], 1.0)
    partner = np.arange(height) if partner is None else partner
    return Form(affine, weights, partner, zeros(1), parts or {"x": size}, atoms, [y])


def solver_of(form, kind):
    """The solver of this kind, whatever it costs. Rows longer than 12 count as long."""
    if kind == "dense":
        return _dense.plan(form, math.inf).build()
    with mock.patch.object(_plan, "_SHORT_ROW", 12), mock.patch.object(_plan, "MOST_LONG_ROWS", 8):
        if kind.startswith("crossed"):
            times = (0, 1) if kind == "crossed by index" else (1, 0)
            with (
                mock.patch.object(_plan._general, "cost", lambda counts: 1e30),
                mock.patch.object(_schur, "_products", lambda counts, width: times),
            ):
                solver = _plan.plan(form, math.inf).build()
            assert "crossed" in solver.structure
            return solver
        with (
            mock.patch.object(_plan, "_crossed", lambda graph, sizes: []),
            mock.patch.object(_inline, "MOST_OPERATIONS", math.inf if kind == "inline" else -1),
        ):
            return _plan.plan(form, math.inf).build()


def always_by_qr():
    """As if Cholesky had failed."""
    attempt = _system.System.attempt
    return mock.patch.object(
        _system.System, "attempt", lambda *arguments: attempt(*arguments)._replace(loss=np.inf)
    )


def moments(solver):
    """y -> (log-determinant, log peak, mean, the draws' covariance)."""
    size = len(solver.live)

    @jax.jit
    def run(y):
        factor = solver.factorise(y)
        draws = jax.vmap(factor.draw)(jnp.eye(size + 1, size, -1))
        return factor.log_determinant(), factor.log_peak(), draws

    def at(y):
        with jax.enable_x64(True):
            determinant, peak, draws = jax.tree.map(np.asarray, run(y))
        # A draw is affine in its noise, so unit vectors give its covariance exactly.
        return determinant, peak, draws[0], (draws[1:] - draws[0]).T @ (draws[1:] - draws[0])

    return at


def examined(solver, y):
    noise = np.random.default_rng(0).standard_normal(len(solver.live))
    with jax.enable_x64(True):
        workings = jax.jit(lambda y: solver.factorise(y).workings(noise))(y)
    with np.errstate(all="ignore"):
        examination = solver.examine(jax.tree.map(np.asarray, workings))
        return examination, examination.flaw


def differences(edges, size):
    first, second = np.transpose(edges)
    return np.eye(size)[first] - np.eye(size)[second]


def grid_edges(side):
    cell = np.arange(side * side).reshape(side, side)
    pairs = [(cell[1:], cell[:-1]), (cell[:, 1:], cell[:, :-1])]
    return np.concatenate([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in pairs])
