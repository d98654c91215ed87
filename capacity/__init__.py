"""The capacity region of a quantum entanglement switch.

The names here and in `capacity.plots` are the public interface. The folders beneath are private.
"""

from capacity import plots
from capacity.analysis.allocation import Allocation, allocate
from capacity.analysis.answers import Check, Checks, Margin
from capacity.analysis.certification import save_certificate
from capacity.analysis.definition import LinkStates, Table, link_states, matchings
from capacity.analysis.hardware import Description, describe
from capacity.analysis.inequalities import Inequality
from capacity.analysis.projection import Projection, project
from capacity.analysis.regions import Region, region
from capacity.analysis.schedules import Schedule
from capacity.analysis.sensitivities import Sensitivity, sensitivity
from capacity.analysis.solver import Solver, check, check_table, margin
from capacity.analysis.thresholds import Threshold, threshold
from capacity.certificates.verification import Verification, verify
from capacity.files.switch_file import example, example_names, load, loads, save
from capacity.model import DecisionTable, Link, Purification, Request, Switch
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
