"""The capacity region of a quantum entanglement switch.

The names here and in `capacity.plots` are the public interface. The folders beneath are private.
"""

# First, so that the source's fingerprint is taken before the code that it vouches for is read.
from capacity.support import source as _source  # noqa: F401

# isort: split
from capacity import plots
from capacity.analysis.describe import Description, describe
from capacity.analysis.design.allocate import Allocation, allocate
from capacity.analysis.design.failures import Failures, failures
from capacity.analysis.design.sensitivity import Sensitivity, sensitivity
from capacity.analysis.design.threshold import Threshold, threshold
from capacity.analysis.geometry.project import Projection, project
from capacity.analysis.geometry.region import Region, region
from capacity.analysis.margins.check import Check, Checks, check
from capacity.analysis.margins.evidence import Inequality, Schedule
from capacity.analysis.margins.formulate import Formulation, formulate
from capacity.analysis.margins.margin import Margin, margin
from capacity.analysis.margins.solver import Solver, check_table
from capacity.analysis.margins.table_b import LinkStates, Table, link_states, matchings
from capacity.certificates.verification import Verification, verify
from capacity.certificates.writing import save_certificate
from capacity.files.imports.importing import import_switch
from capacity.files.switch_file import example, example_names, load, loads, save
from capacity.model import (
    DecisionTable,
    Link,
    Network,
    Node,
    Purification,
    Request,
    Switch,
)
from capacity.support.errors import InputError, LimitError, SolverError
from capacity.sweeps import Sweep, read_sweep, sweep

__all__ = [
    "Allocation",
    "Check",
    "Checks",
    "DecisionTable",
    "Description",
    "Failures",
    "Formulation",
    "Inequality",
    "InputError",
    "LimitError",
    "Link",
    "LinkStates",
    "Margin",
    "Network",
    "Node",
    "Projection",
    "Purification",
    "Region",
    "Request",
    "Schedule",
    "Sensitivity",
    "Solver",
    "SolverError",
    "Sweep",
    "Switch",
    "Table",
    "Threshold",
    "Verification",
    "allocate",
    "check",
    "check_table",
    "describe",
    "example",
    "example_names",
    "failures",
    "formulate",
    "import_switch",
    "link_states",
    "load",
    "loads",
    "margin",
    "matchings",
    "plots",
    "project",
    "read_sweep",
    "region",
    "save",
    "save_certificate",
    "sensitivity",
    "sweep",
    "threshold",
    "verify",
]
