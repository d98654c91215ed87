"""Average-reward policy evaluation on post-decision states (Puterman 1994, chapter 8).

Under one policy, let Q take a post-decision state to the next, and r be the mean reward on the way.

    the gain g and the relative values v solve   (I − Q)·v + g = r,   v[0] = 0
    the stationary distribution y solves         y·(I − Q) = 0,       Σ y = 1

With g stored in place of v[0], these are one square system and its transpose. Rates differ by many
orders of magnitude, so each row is solved to an accuracy of its own, by iterative refinement. The
residuals leave out the diagonal of Q, which is nearly 1 and would cancel. Each correction comes
from a dense inverse if the states are few. Otherwise it comes from GMRES, preconditioned by
Gauss–Seidel or, if that is slow, by sparse LU.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from capacity.lp.models.stored import kernels
from capacity.lp.models.stored.kernels import CSRMatrix, Indices
from capacity.lp.models.stored.mdp import MDP
from capacity.support.arrays import Floats, Ints
from capacity.support.deadlines import overdue

# Q is written out in full if it has up to this many outcomes, and this many more for each state.
# That makes `margin` 2.6 times as fast on three links with a cutoff of 80 slots.
_OUTCOMES_ALWAYS_WRITTEN = 20_000
_OUTCOMES_A_STATE = 4

# A dense inverse is quicker than iterating up to this many states. It makes `margin` on 12 links
# 1.8 times as fast, which the benchmark's target needs.
_MOST_DENSE = 100

# Sparse LU takes about the cube of a cross-section of the states: a second, for this many. It makes
# `margin` 2.2 times as fast on two links with buffers of 500, whose chain mixes slowly.
_WIDEST_FACTORISED = 2_500

# Limits on the steps of one run of GMRES, and on the numbers in its basis, which bounds its memory.
_STEPS_BEFORE_FACTORISING = 60
_MOST_STEPS = 400
_MOST_BASIS = 2**24

# Past this reduction the true residual no longer follows GMRES's estimate, and is found afresh.
_MOST_REDUCTION = 1e-10

_MOST_CORRECTIONS = 12

# Attempts at a stationary distribution: the surplus inflow asked of each state, in rounding errors,
# and whether to trust Q as written out, which is quicker than the MDP's own product.
_ATTEMPTS = ((4, True), (4, False), (1e3, False), (1e6, False))

# A matrix, as the function that multiplies a vector by it.
Operator = Callable[[Floats], Floats]

# Maps a trial solution to its residual, and to how large that may be in each row.
Residual = Callable[[Floats], tuple[Floats, Floats]]


class PolicyEquations:
    """The equations of the policy that earns `earned[s]` and leaves `post_states[s]` in state s.

    Q is written out as a sparse matrix: in full if that is small, and otherwise only its likely
    outcomes, as a preconditioner. Products with Q then go through the MDP's Kronecker product.

    Attributes:
        states: The post-decision states that the policy uses, the empty one first. The vectors of
            values and shares have an entry for each.
        place_of_post: For each state of the MDP, the place in `states` of the one that it becomes.
    """

    def __init__(self, mdp: MDP, post_states: Indices, earned: Floats) -> None:
        """Set up Q, the policy's transition matrix on the post-decision states that it uses.

        Q is stored as a sparse matrix: `_in_full` if it is small, and else only its likely entries.
        """
        self._mdp = mdp
        self._factorise = False  # Set once Gauss–Seidel has proved too slow.
        is_used = np.zeros(mdp.size, dtype=bool)
        is_used[post_states] = True
        self.states = np.flatnonzero(is_used)
        places = np.empty(mdp.size, np.int32)
        places[self.states] = np.arange(len(self.states))
        self.place_of_post = places[post_states]
        # The policy rests in a state if it does nothing on finding it again. Only `max_swaps` makes
        # it leave a state in which it does not rest.
        self._rests = post_states[self.states] == self.states
        self._exit_chance = np.where(self._rests, mdp.exit_chance[self.states], 1.0)
        outcomes = mdp.fanouts[self.states].sum()
        self._in_full = bool(outcomes <= _OUTCOMES_ALWAYS_WRITTEN + _OUTCOMES_A_STATE * mdp.size)
        self._written, self._rewards = self._write_matrix(earned)
        if not self._in_full:
            self._rewards = mdp.expectation(earned).full[self.states]

    def relative_values(
        self, extra_rewards: Floats, gain: float, values: Floats, accuracy: float, least_gain: float
    ) -> tuple[float, Floats]:
        """Solve (I − Q)·v + g = r for the gain g and the relative values v of `states`.

        Q is the policy's transition matrix on its post-decision states, r its mean reward on the
        way to the next, and v[0] = 0.

        Args:
            extra_rewards: For each of the MDP's states, a reward for being left by a decision.
            gain: Where to start g.
            values: Where to start v.
            accuracy: The residual allowed in each row, as a share of the gain.
            least_gain: Stands in for the gain in that, while the gain is smaller.
        """
        rewards = self._rewards + extra_rewards[self.states]

        def residual(x: Floats) -> tuple[Floats, Floats]:
            """Return r − (I − Q)·v − g for x = (g, v[1], v[2], …), and how large it may be."""
            g, v = x[0], _with_first_zero(x)
            # (I − Q)·v = (chance of leaving each state)·v − (Q off its diagonal)·v, which keeps its
            # digits when states are seldom left. If Q is written out, its rows give that chance.
            entering = self._changes_times(v)
            leaving = (self._row_sums if self._in_full else self._exit_chance) * v
            # No residual can be asked to go below the rounding error of its own terms.
            noise = self._mdp.rounding / 2 * (rewards + abs(entering) + abs(leaving))
            return rewards + entering - leaving - g, noise + accuracy * max(abs(g), least_gain)

        x = self._refine(residual, np.append(gain, values[1:]), transposed=False)
        return float(x[0]), _with_first_zero(x)

    def stationary_distribution(self, negligible: float) -> tuple[Floats, Floats]:
        """Return achievable shares of `states`, and each MDP state's chance one epoch after them.

        Shares are achievable if no more flows out of each state than in, the empty one apart, since
        a surplus can be discarded. So a little is asked to spare: room for rounding, and a
        `negligible` flow. If every attempt fails, or time runs out,
        all the mass is put on the empty state.
        """
        # Start from a rough solve. Each attempt asks for a surplus, counted in rounding errors, and
        # says whether to use the stored sparse matrix, which is quicker than the MDP's own product.
        rounding, all_empty = self._mdp.rounding, np.eye(1, len(self.states)).ravel()
        shares = self._preconditioner(transposed=True)(all_empty)
        shares /= shares.sum() or 1.0
        for surplus, trust_written in _ATTEMPTS:
            use_written = trust_written and self._in_full
            residual = partial(
                self._net_inflow, surplus * rounding, surplus * negligible, use_written
            )
            shares = np.maximum(self._refine(residual, shares, transposed=True), 0)
            inflow, before_deciding = self._inflow(shares)
            enough = inflow * (1 - rounding) >= self._exit_chance * shares * (1 + rounding)
            if enough[1:].all() and shares.any():
                return shares, before_deciding
            if overdue():
                break
        return all_empty, self._inflow(all_empty)[1]

    def _net_inflow(
        self, relative_surplus: float, surplus: float, use_written: bool, shares: Floats
    ) -> tuple[Floats, Floats]:
        """Return the residual of the stationary equations at `shares`, and how large it may be.

        Each state needs inflow = outflow·(1 + `relative_surplus`) + `surplus`, but row 0 says that
        the shares add up to 1. `use_written` takes the flows from the stored sparse transition
        matrix, and not from the MDP's Kronecker product.
        """
        outflow = self._exit_chance * shares
        if use_written:
            residual = _times(self._written_transposed, shares) - self._row_sums * shares
        else:
            residual = self._inflow(shares)[0] - outflow
        residual -= relative_surplus * outflow + surplus
        # Allow only a part of each surplus as error, so that inflow still exceeds outflow.
        allowed = relative_surplus / 4 * abs(outflow) + surplus / 2
        residual[0], allowed[0] = 1 - shares.sum(), 1e-6
        return residual, allowed

    def _changes_times(self, values: Floats) -> Floats:
        """Return Q·values, for the policy's transitions Q less the chance that nothing happens.

        That chance is left out where the policy rests: it does nothing on finding the same state
        again. It is nearly 1 for slow links, and would cancel in (I − Q)·values.
        """
        if self._in_full:
            return _times(self._written, values)
        full, from_changes = self._mdp.expectation(values[self.place_of_post])
        return np.where(self._rests, from_changes[self.states], full[self.states])

    def _inflow(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the flow into each post-decision state, and the distribution before deciding.

        Both are one epoch after `shares`. The flow leaves out the case in which no link changes and
        the policy does nothing. In a `restless` state it acts even then, so that case counts.
        """
        distribution = np.zeros(self._mdp.size)
        distribution[self.states] = shares
        before_deciding, arriving = self._mdp.propagate(distribution)
        restless = self.states[~self._rests]
        arriving[restless] = before_deciding[restless]
        inflow = np.zeros(len(shares))
        kernels.kahan_add(self.place_of_post, arriving, inflow)
        return inflow, before_deciding

    def _refine(self, residual_at: Residual, x: Floats, *, transposed: bool) -> Floats:
        """Iterative refinement: correct x until its residual is small in every row.

        `residual_at` gives the residual at x, and the size allowed in each row. `transposed` picks
        the system for the stationary distribution, and not that for the values. Corrections come
        from a dense inverse or from GMRES, which is preconditioned by sparse LU once it fails to
        converge.
        """
        system, size = self._system(transposed), len(x)
        # The most states worth factorising. LU's cost follows a cross-section of the grid of
        # states, so a link with a long chain allows more. The power 0.7 is a rule of thumb.
        widest = _WIDEST_FACTORISED * self._mdp.radices.max(initial=1) ** 0.7
        has_inverse = self._in_full and size <= _MOST_DENSE
        for attempt in range(_MOST_CORRECTIONS):
            residual, allowed = residual_at(x)
            if (abs(residual) <= allowed).all():
                break
            if has_inverse and attempt < 2:  # If two direct solves are not enough, GMRES goes on.
                correction = self._preconditioner(transposed)(residual)
                x = x + np.nan_to_num(correction, posinf=0.0, neginf=0.0)
                continue
            if overdue():
                break
            # The accuracy wanted follows from x, so it means little while x is far off.
            allowed = np.maximum(allowed, 1e-16 * abs(residual))
            may_factorise = not self._factorise and size <= widest
            steps = _STEPS_BEFORE_FACTORISING if may_factorise else _MOST_STEPS
            # GMRES needs at most `size` steps but for rounding, and its basis must fit in memory.
            steps = min(steps, size + 5, max(20, _MOST_BASIS // size))
            preconditioner = self._preconditioner(transposed)
            # A nearly singular system can overflow, and that correction is then not used.
            with np.errstate(over="ignore", invalid="ignore"):
                correction, converged = gmres(system, preconditioner, residual, allowed, steps)
            if np.isfinite(correction).all():
                x = x + correction
            self._factorise |= may_factorise and not converged
        return x

    def _system(self, transposed: bool) -> Operator:
        """Return I − Q with its first column set to ones, or the transpose, as an operator.

        Q is the policy's transition matrix. The column of ones carries the gain g, in place of v[0]
        = 0. `_leak` is a trace on the diagonal that keeps the system invertible.
        """
        diagonal = self._diagonal if self._in_full else self._exit_chance + self._leak

        def times_values(x: Floats) -> Floats:
            """Return (I − Q)·v + g, for x = (g, v[1], v[2], …)."""
            values = _with_first_zero(x)
            image: Floats = diagonal * values - self._changes_times(values) + x[0]
            return image

        def times_shares(y: Floats) -> Floats:
            """Return y·(I − Q), with Σ y in place of its first entry."""
            inflow = _times(self._written_transposed, y) if self._in_full else self._inflow(y)[0]
            image: Floats = diagonal * y - inflow
            image[0] = y.sum()
            return image

        return times_shares if transposed else times_values

    def _preconditioner(self, transposed: bool) -> Operator:
        """Return a rough inverse of the policy's linear system (or its transpose), as a function.

        It comes from the stored sparse transition matrix: a dense inverse if the states are few,
        sparse LU if iterating has proved slow, and otherwise Gauss–Seidel.
        """
        if len(self.states) <= _MOST_DENSE and self._dense_inverse is not None:
            return (self._dense_inverse.T if transposed else self._dense_inverse).__matmul__
        if self._factorise and self._lu_factors is not None:
            return partial(self._lu_factors.solve, trans="T" if transposed else "N")
        matrix = self._written_transposed if transposed else self._written

        def one_sweep(right_side: Floats) -> Floats:
            """Solve roughly by one Gauss–Seidel sweep from zero. Entry 0 is passed through."""
            x = np.zeros(len(right_side))
            kernels.gauss_seidel(matrix, self._diagonal, right_side, x)
            x[0] = right_side[0]
            return x

        return one_sweep

    def _write_matrix(self, earned: Floats) -> tuple[CSRMatrix, Floats]:
        """Return the policy's transition matrix without its diagonal, and each row's mean reward.

        Rows are post-decision states, and `earned` is the policy's reward in each state of the MDP.
        Unless `_in_full`, only outcomes count in which at most one link does other than its
        likeliest.
        """
        mdp, size = self._mdp, len(self.states)
        if self._in_full:
            fanouts = mdp.fanouts[self.states]
            most_unlikely, most_outcomes = len(mdp.links), int(fanouts.max())
            most_entries = int(fanouts.sum())
        else:
            most_unlikely, most_outcomes = 1, 1 + sum(link.fanout for link in mdp.links)
            most_entries = size * min(most_outcomes, size)
        starts, rewards = np.zeros(size + 1, np.int64), np.empty(size)
        columns, entries = np.empty(most_entries, np.int64), np.empty(most_entries)
        kernels.policy_matrix(
            mdp.likeliest_first,
            mdp.radices,
            self.states,
            (self.place_of_post, earned),
            most_unlikely,
            most_outcomes,
            CSRMatrix(starts, columns, entries),
            rewards,
        )
        return CSRMatrix(starts, columns[: starts[-1]], entries[: starts[-1]]), rewards

    @cached_property
    def _leak(self) -> Floats:
        """A trace added to the diagonal, so that I − Q has an inverse even with closed classes."""
        leak: Floats = 4 * self._mdp.rounding * self._exit_chance + 1e-250
        return leak

    @cached_property
    def _entry_rows(self) -> Ints:
        """The row of each entry of the policy's stored sparse transition matrix."""
        return np.repeat(np.arange(len(self.states)), np.diff(self._written.starts))

    @cached_property
    def _row_sums(self) -> Floats:
        """The chance of leaving each state: the row sums of the stored off-diagonal transitions."""
        return _times(self._written, np.ones(len(self.states)))

    @cached_property
    def _diagonal(self) -> Floats:
        """The diagonal of I − Q, for the stored transition matrix Q: each state's chance of exit.

        `_leak` adds a trace, to keep I − Q invertible. Unless `_in_full`, Q has only likely
        outcomes.
        """
        if self._in_full:
            return self._row_sums + self._leak
        # The likely outcomes may have missed every way out of a state.
        return np.where(self._row_sums > 0, self._row_sums, self._exit_chance) + self._leak

    @cached_property
    def _written_transposed(self) -> CSRMatrix:
        """The transpose of the policy's stored transition matrix, which has no diagonal."""
        _, columns, entries = self._written
        order = np.argsort(columns, kind="stable")
        starts = np.searchsorted(columns[order], np.arange(len(self.states) + 1))
        return CSRMatrix(starts, self._entry_rows[order], entries[order])

    @cached_property
    def _dense_inverse(self) -> Floats | None:
        """The inverse of I − Q with its first column set to ones, or None if that is singular.

        Q is the policy's stored transition matrix. The column of ones carries the gain.
        """
        system = np.diag(self._diagonal)
        system[self._entry_rows, self._written.columns] = -self._written.entries
        system[:, 0] = 1.0
        try:
            return np.linalg.inv(system).astype(np.float64)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _lu_factors(self) -> Any:
        """Sparse LU factors of I − Q with its first column set to ones, or None if singular.

        Q is the policy's stored transition matrix. The column of ones carries the gain.
        """
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, (_, columns, entries) = len(self.states), self._written
        every, later = np.arange(size), columns > 0
        # The entries of −Q, then the diagonal, then the first column.
        rows = np.concatenate([self._entry_rows[later], every[1:], every])
        columns = np.concatenate([columns[later], every[1:], np.zeros_like(every)])
        entries = np.concatenate([-entries[later], self._diagonal[1:], np.ones(size)])
        try:
            return splu(sparse.csc_array((entries, (rows, columns)), shape=(size, size)))
        except RuntimeError:
            return None


def gmres(
    matrix: Operator, preconditioner: Operator, right_side: Floats, allowed: Floats, most_steps: int
) -> tuple[Floats, bool]:
    """Solve matrix(x) = right_side to within `allowed` in each row, and tell if it converged.

    This is GMRES (Saad and Schultz 1986), preconditioned on the right, with the rows divided by
    `allowed`. With SciPy's in its place, `margin` on 12 links takes 1.2 to 1.6 times as long, which
    is more than the benchmark's target has to spare.

    >>> x, converged = gmres(lambda x: x * [2, 4], lambda x: x, np.ones(2), np.full(2, 1e-12), 5)
    >>> x.round(9).tolist(), converged
    ([0.5, 0.25], True)
    """
    start = right_side / allowed
    norm = math.sqrt(start @ start)
    basis = np.empty((most_steps + 1, len(right_side)))
    basis[0] = start / norm
    hessenberg = np.zeros((most_steps + 1, most_steps))
    # `normal` is orthogonal to every column of `hessenberg`. The least residual is `norm` over its
    # length, so no Givens rotations are needed.
    normal, length, converged = np.ones(most_steps + 1), 1.0, False
    for step in range(1, most_steps + 1):
        # Arnoldi's step: orthogonalise the next vector by classical Gram–Schmidt, done twice.
        earlier = basis[:step]
        image = matrix(preconditioner(basis[step - 1] * allowed)) / allowed
        column = earlier @ image
        image -= column @ earlier
        again = earlier @ image
        image -= again @ earlier
        column += again
        remainder = max(math.sqrt(image @ image), 1e-100)
        hessenberg[:step, step - 1], hessenberg[step, step - 1] = column, remainder

        normal[step] = -(normal[:step] @ column) / remainder
        length = math.hypot(length, normal[step])
        # Stop when the scaled residual, norm/length, is at most 1/2, or as small as can be trusted.
        converged = length >= min(2 * norm, 1 / _MOST_REDUCTION)
        if converged or overdue():
            break
        basis[step] = image / remainder
    # The least residual lies along `normal`, so taking that off leaves a triangular system.
    target = -normal[1 : step + 1] / length * (norm / length)
    coefficients = np.linalg.solve(hessenberg[1 : step + 1, :step], target)
    return preconditioner(coefficients @ basis[:step] * allowed), converged


def _times(matrix: CSRMatrix, vector: Floats) -> Floats:
    """Return matrix·vector."""
    product = np.empty(len(vector))
    kernels.multiply(matrix, vector, product)
    return product


def _with_first_zero(x: Floats) -> Floats:
    """Return the relative values (0, v[1], v[2], …), given the unknowns (g, v[1], v[2], …)."""
    values = x.copy()
    values[0] = 0.0
    return values
