"""Which model a group of links gets. No other shared code names a model."""

from collections.abc import Iterable
from functools import partial

from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import Group
from capacity.lp.models.base import Model
from capacity.lp.models.few_types.model import FewTypesModel
from capacity.lp.models.multiplexed.model import MultiplexedModel
from capacity.lp.models.one_slot.model import OneSlotModel
from capacity.lp.models.pool.model import PoolModel
from capacity.lp.models.stepwise.model import StepwiseModel
from capacity.lp.models.stored.model import StoredModel
from capacity.lp.models.together.model import TogetherModel
from capacity.lp.models.window.model import WindowModel, WindowsOnlyModel
from capacity.support.errors import InputError

# The first that applies is taken. The last is the paper's model, which takes whatever is left.
MODELS: tuple[Model, ...] = (
    TogetherModel(lambda part: model_of(part)),
    StepwiseModel(),
    PoolModel(),
    StoredModel(),
    MultiplexedModel(),
    FewTypesModel(),
    WindowModel(),
    OneSlotModel(),
)


def model_of(group: Group, method: str = "generate") -> Model:
    """Return the group's model. The method "window" asks for window policies at any size.

    The group's own model is the first in `MODELS` that applies. Window policies visit the links in
    turn and keep only a few pairs waiting. They exist only for the paper's one-slot model.
    """
    model = next(model for model in MODELS if model.applies_to(group))
    if method != "window":
        return model
    if isinstance(model, TogetherModel):
        return TogetherModel(partial(model_of, method=method))
    if not isinstance(model, OneSlotModel):
        raise InputError(
            f'{group} {model.distinction(group)}, which the method "window" cannot solve. '
            'Use "auto".'
        )
    return WindowsOnlyModel()


def by_route(mixtures: Iterable[PolicyMixture]) -> list[PolicyMixture]:
    """Rewrite the mixtures of some groups as those of the switch whose types are routes."""
    return [each for mixture in mixtures for each in model_of(mixture.group).by_route(mixture)]
