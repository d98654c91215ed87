"""The capacity region of a quantum entanglement switch.

The names here and in `capacity.plots` are the public interface. The folders beneath are private.
"""

# First, so that the source's fingerprint is taken before the code that it vouches for is read.
from capacity.support import source as _source  # noqa: F401

# isort: split
from capacity import plots
from capacity.analysis.describe import describe
from capacity.analysis.describe_result import Description
from capacity.analysis.design.allocate import allocate
from capacity.analysis.design.allocate_result import Allocation
from capacity.analysis.design.sensitivity import sensitivity
from capacity.analysis.design.sensitivity_result import Sensitivity
from capacity.analysis.design.threshold import threshold
from capacity.analysis.design.threshold_result import Threshold
from capacity.analysis.geometry.project import project
from capacity.analysis.geometry.project_result import Projection
from capacity.analysis.geometry.region import region
from capacity.analysis.geometry.region_result import Region
from capacity.analysis.margins.check import check
from capacity.analysis.margins.check_result import Check, Checks
from capacity.analysis.margins.check_table import check_table
from capacity.analysis.margins.inequalities import Inequality
from capacity.analysis.margins.margin import margin
from capacity.analysis.margins.margin_result import Margin
from capacity.analysis.margins.schedules import Schedule
from capacity.analysis.margins.solver import Solver
from capacity.analysis.margins.table_b import LinkStates, Table, link_states, matchings
from capacity.certificates.verification import verify
from capacity.certificates.verification_result import Verification
from capacity.certificates.writing import save_certificate
from capacity.files.imports.importing import import_switch
from capacity.files.switch_file import example, example_names, load, loads, save
from capacity.model import (
    DecisionTable,
    Link,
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
    "Inequality",
    "InputError",
    "LimitError",
    "Link",
    "LinkStates",
    "Margin",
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
