"""A plan as plain data for a simulator, in the form that suits its group's model."""

from capacity.lp.bounds import Plan
from capacity.lp.oracles.stored.plans import stored_plan
from capacity.lp.tables import decision_table
from capacity.model import DecisionTable, StoredPlan


def written_out(plan: Plan) -> DecisionTable | StoredPlan:
    """Write a plan out state by state."""
    return stored_plan(plan) if plan.group.keeps_pairs else decision_table(plan)
