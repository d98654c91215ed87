"""Networks of switches: nodes, the links between them, and the routes that serve requests."""

from capacity.model.network.network import Network
from capacity.model.network.routes import Route

__all__ = ["Network", "Route"]
