"""Writing a `RayLP`, through HiGHS, as an MPS or CPLEX LP file whose optimum is the margin."""

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import highspy
import numpy as np

from capacity.lp.formulation import Named, RayLP
from capacity.lp.highs import TOLERANCES
from capacity.support.arrays import Floats
from capacity.support.errors import InputError, SolverError
from capacity.support.output import PathLike, replacing

_COMMENT_MARKS = {".mps": "*", ".lp": "\\"}

_PREFACE = (
    "The optimum is the margin: the largest multiple of the direction that can be served.",
    "Each row serve_TYPE is in units of the rate that the type could have alone.",
    "A variable whose name ends in @1e_4 is in units of 1e-4, and so on.",
)

# Solvers' tolerances are absolute, near 1e-7. What is smaller than this is scaled up.
_SMALL = 1e-2

# Relative errors in a file's optimum: one that ends the search for a scaling, and one to warn of.
_ACCURATE, _WORTH_A_WARNING = 1e-6, 1e-4

# The longest that each solve which checks a file may take.
CHECKING_SECONDS = 5.0

# Readers of both formats take names of up to 255 characters. This leaves room for their endings.
_LONGEST_NAME = 220


def lp_suffix(path: PathLike) -> str:
    """Return ".mps" or ".lp", or refuse a file that has neither ending."""
    suffix = Path(path).suffix.lower()
    if suffix not in _COMMENT_MARKS:
        raise InputError(
            f"{path}: an LP is saved as .mps or .lp. Give the file one of those endings."
        )
    return suffix


def write_lp(ray: RayLP, path: PathLike, margin: tuple[float, float] | None = None) -> None:
    """Save the LP in the format that the ending of `path` names.

    `margin` has proved bounds on the optimum, for an LP with numbers near a solver's tolerances.
    The file is then solved as a user would solve it. If no scaling gives the margin, it warns.
    """
    suffix = lp_suffix(path)
    # HiGHS goes by a file's ending, and cannot open every name, so it writes to one of ours.
    with TemporaryDirectory() as folder, replacing(path) as draft:
        best, least_error = b"", math.inf
        for shrinkage in _shrinkages(ray.unit):
            file = Path(folder, f"margin{suffix}")
            _write(_highs_lp(ray, shrinkage), file)
            error = 0.0 if margin is None else _error_of(file, *margin)
            if error < least_error:
                best, least_error = file.read_bytes(), error
            if least_error < _ACCURATE:
                break
        comments = "".join(f"{_COMMENT_MARKS[suffix]} {line}\n" for line in _PREFACE)
        draft.write_bytes(comments.encode() + best)
    if least_error > _WORTH_A_WARNING:
        warnings.warn(
            f"{path} has numbers so small that HiGHS, with its default tolerances, misses the "
            f"margin by {least_error:.2%}. Tighten them, or use an exact solver.",
            stacklevel=3,
        )


def _shrinkages(margin: float) -> list[float]:
    """List factors by which to multiply all the variables, for a margin of about this size.

    The margin is a variable times its cost. If it is 1e-8 and the variable is near 1, a solver
    takes the cost for 0. Sharing the smallness evenly is usually best, but not where pairs are kept
    long.
    """
    evenly = min(0, round(math.log10(margin) / 2))
    exponents = dict.fromkeys([evenly, evenly // 2, 0, evenly - 1, evenly - 2])
    return [10.0**exponent for exponent in exponents]


def _write(lp: highspy.HighsLp, file: Path) -> None:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", TOLERANCES["small_matrix_value"])
    highs.setOptionValue("large_matrix_value", math.inf)
    if highspy.HighsStatus.kError in (highs.passModel(lp), highs.writeModel(str(file))):
        raise SolverError("HiGHS could not write the LP.")


def _error_of(file: Path, lower: float, upper: float) -> float:
    """Return by what share HiGHS's optimum lies outside these bounds, or 0 if it takes too long."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", CHECKING_SECONDS)
    highs.readModel(str(file))
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        return 0.0
    optimum: float = highs.getInfo().objective_function_value
    return max(0.0, optimum / upper - 1, 1 - optimum / lower if lower else 0.0)


def _highs_lp(ray: RayLP, shrinkage: float) -> highspy.HighsLp:
    """Return the LP in HiGHS's form, with rare variables scaled up and then all by `shrinkage`."""
    import cvxpy as cp
    from scipy import sparse

    variables, constraints = ray.variables, ray.constraints
    matrix, limits = _coefficients(variables, constraints)
    sizes = np.concatenate([_sizes(variable) for variable in variables])
    matrix = matrix @ sparse.diags_array(sizes)
    # A row of rare variables is divided by its largest entry, so that a tolerance is relative.
    largest = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), abs(limits))
    row_sizes = _power_of_ten(np.where(largest > 0, largest, 1.0))
    # The coefficients grow as the variables shrink, so that the rows keep their size.
    matrix = (sparse.diags_array(1 / row_sizes) @ matrix).tocsc() / shrinkage
    limits = limits / row_sizes
    are_equations = [isinstance(row.item, cp.constraints.Equality) for row in constraints]
    is_equation = np.repeat(are_equations, [row.item.size for row in constraints])

    lp = highspy.HighsLp()
    lp.model_name_, lp.sense_ = "margin", highspy.ObjSense.kMaximize
    lp.num_row_, lp.num_col_ = matrix.shape
    units = np.concatenate([np.broadcast_to(each.unit, each.item.size) for each in variables])
    lp.col_names_ = _names(variables, units * sizes / shrinkage)
    lp.row_names_ = _names(constraints, np.ones(len(limits)))
    lp.col_cost_ = np.eye(1, len(sizes)).ravel() * ray.unit / shrinkage
    lp.col_lower_, lp.col_upper_ = np.zeros(len(sizes)), np.full(len(sizes), math.inf)
    lp.row_lower_, lp.row_upper_ = np.where(is_equation, limits, -math.inf), limits
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    return lp


def _sizes(variable: Named) -> Floats:
    """Return the unit in which each entry of a variable is written."""
    return (
        np.ones(variable.item.size) if variable.sizes is None else _power_of_ten(variable.sizes())
    )


def _power_of_ten(sizes: Floats) -> Floats:
    """Round small sizes up to a power of ten, and return 1 for those that need no scaling."""
    rounded = 10.0 ** np.ceil(np.log10(np.maximum(sizes, 1e-100)))
    return np.where(sizes < _SMALL, rounded, 1.0)


def _coefficients(variables: Sequence[Named], constraints: Sequence[Named]) -> tuple[Any, Floats]:
    """Return the sparse A and the b of the constraints A·x ≤ b or A·x = b. Every x is at least 0.

    cvxpy keeps a constraint as an expression A·x − b. Its gradient is A, and its value at 0 is −b.
    """
    from scipy import sparse

    for variable in variables:
        variable.item.value = np.zeros(variable.item.shape)
    blocks, limits = [], []
    for constraint in constraints:
        expression = constraint.item.expr
        gradients = {variable.id: each for variable, each in expression.grad.items()}
        blocks.append(
            [
                sparse.coo_array(gradients[variable.item.id].reshape(variable.item.size, -1)).T
                if variable.item.id in gradients
                else sparse.coo_array((expression.size, variable.item.size))
                for variable in variables
            ]
        )
        limits.append(0.0 - np.ravel(expression.value))
    return sparse.block_array(blocks, format="csc"), np.concatenate(limits)


def _names(vectors: Sequence[Named], units: Floats) -> list[str]:
    """Give each entry of the vectors a name of its own, which ends in its unit unless that is 1."""
    labels = (f"{vector.name} {label}" for vector in vectors for label in vector.entry_labels())
    names, uses = [], Counter[str]()
    for label, unit in zip(labels, units.tolist(), strict=True):
        name = _identifier(label)[:_LONGEST_NAME].rstrip("_")
        uses[name] += 1
        if uses[name] > 1:  # No identifier has two underscores in a row, so this name is new.
            name += f"__{uses[name]}"
        ending = f"@{unit:.9g}".replace("+", "").replace("-0", "_").replace("-", "_")
        names.append(name if ending == "@1" else name + ending)
    return names


def _identifier(text: str) -> str:
    """Spell any text in ASCII letters and digits, with an underscore between words.

    >>> _identifier("b up Zürich, 東京; swap a<=b")
    'b_up_Zurich_u6771u4eac_swap_a_b'
    """
    if not text.isascii():
        plain = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        text = "".join(f"u{ord(c):04x}" if c.isalnum() and not c.isascii() else c for c in plain)
    return re.sub("[^A-Za-z0-9]+", "_", text)
