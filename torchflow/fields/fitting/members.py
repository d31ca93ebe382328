"""One law out of a torch distribution's batch, which torch itself cannot index."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
)

from torchflow.fields.fitting import laws


class _Member(Distribution):
    """It asks the whole batch, and keeps one answer."""

    def __init__(self, law: Distribution, b: int) -> None:
        self._law, self._b = law, b
        super().__init__(law.batch_shape[1:], law.event_shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._law.sample(sample_shape).select(len(sample_shape), self._b)

    def log_prob(self, value: Tensor) -> Tensor:
        own, whole = (*self.batch_shape, *self.event_shape), self._law.batch_shape
        x = value.reshape(-1, 1, *own).expand(-1, *whole, *self.event_shape)
        logs = laws.log_prob(self._law, x).view(len(x), *whole)[:, self._b]
        return logs.reshape(value.shape[: value.ndim - len(self.event_shape)])


def member_of(law: Any, b: int) -> Distribution:
    """Along the first batch axis. It keeps its graph."""
    if hasattr(law, "_member"):
        return law._member(b)  # type: ignore[no-any-return]
    if type(law) is Independent:
        return Independent(member_of(law.base_dist, b), law.reinterpreted_batch_ndims)
    if type(law) is MultivariateNormal:
        return MultivariateNormal(law.loc[b], scale_tril=law.scale_tril[b], validate_args=False)
    if type(law) is MixtureSameFamily:
        logits = law.mixture_distribution.logits.expand(*law.batch_shape, -1)
        parts = member_of(law.component_distribution, b)
        return MixtureSameFamily(Categorical(logits=logits[b]), parts)
    # torch's own families over numbers are made of just the parameters that they name.
    if type(law).__module__.startswith("torch.distributions") and not law.event_shape:
        with suppress(TypeError, ValueError, IndexError, NotImplementedError):
            given = {name: getattr(law, name) for name in law.arg_constraints}
            own = {name: torch.broadcast_to(v, law.batch_shape)[b] for name, v in given.items()}
            return type(law)(**own)  # type: ignore[no-any-return]
    return _Member(law, b)
