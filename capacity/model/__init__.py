"""The switch as a value: frozen, validated, and free of any solver."""

from capacity.model.decisions import DecisionTable, StoredPlan, StoredTable, WaitingTable
from capacity.model.link import Link
from capacity.model.network import Network, Route
from capacity.model.node import Node
from capacity.model.purification import Purification
from capacity.model.request import Request
from capacity.model.storage import Storage
from capacity.model.supply import Supply
from capacity.model.switch import Rates, Switch, hardware_of

__all__ = [
    "DecisionTable",
    "Link",
    "Network",
    "Node",
    "Purification",
    "Rates",
    "Request",
    "Route",
    "Storage",
    "StoredPlan",
    "StoredTable",
    "Supply",
    "Switch",
    "WaitingTable",
    "hardware_of",
]
