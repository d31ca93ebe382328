"""The drift and the diffusion of a torchsde-style SDE."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchflow.calculus import own_derivatives, pull, require_uniform, tracked
from torchflow.calling import MAX_TRIED_WIDTH
from torchflow.torch_internals import inside_transform

_OPTIONS = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}
# torchsde's keys for `names`, and the methods that they rename.
_METHODS = {
    "drift": "f",
    "diffusion": "g",
    "drift_and_diffusion": "f_and_g",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion_prod": "f_and_g_prod",
    "prior_drift": "h",  # accepted, though the law does not depend on it
}
# Where each coefficient can be had, cheapest first.
_DRIFTS = ("drift", "drift_and_diffusion", "drift_and_diffusion_prod")
_NOISES = ("diffusion", "drift_and_diffusion", "diffusion_prod", "drift_and_diffusion_prod")


def _source(sde: Any, names: Mapping[str, str], roles: tuple[str, ...]) -> tuple[str, str]:
    """The role and the name of the method to call. One that the user named comes first."""
    offered = [(role, names[role]) for role in roles if role in names]
    offered += [(role, _METHODS[role]) for role in roles if hasattr(sde, _METHODS[role])]
    if not offered:
        raise TypeError(
            f"sde must have one of the methods {[_METHODS[role] for role in roles]}, or names "
            f"must say which gives its {roles[0]}"
        )
    return offered[0]


def _checked_names(sde: Any, names: Any) -> Mapping[str, str]:
    names = {} if names is None else names
    if not isinstance(names, Mapping):
        raise TypeError(f"names must be a dict such as {{'drift': 'mu'}}, got {names!r}")
    for role, name in names.items():
        if role not in _METHODS:
            raise ValueError(f"the keys of names must be among {list(_METHODS)}, got {role!r}")
        if not (isinstance(name, str) and callable(getattr(sde, name, None))):
            raise ValueError(f"names gives {name!r} for the {role}, but sde has no such method")
    return names


class _Coefficient(nn.Module):
    _rows: tuple[Tensor, ...] = ()  # of `args`, for the call in hand

    def __init__(self, sde: Any, names: Mapping[str, str] | None = None) -> None:
        super().__init__()
        if missing := [name for name in _OPTIONS if not hasattr(sde, name)]:
            raise TypeError(f"sde must have noise_type and sde_type, but lacks {missing}")
        for name, valid in _OPTIONS.items():
            if getattr(sde, name) not in valid:
                raise ValueError(f"sde.{name} must be one of {valid}, got {getattr(sde, name)!r}")
        names = _checked_names(sde, names)
        self.sde = sde
        self._drift_source = _source(sde, names, _DRIFTS)
        self._noise_source = _source(sde, names, _NOISES)
        self._motions: dict[int, int] = {}  # m, for each d seen

    def forward(self, t: Tensor, x: Tensor, *rows: Tensor) -> Tensor:
        own = copy(self) if rows else self
        vars(own)["_rows"] = rows
        return own._value(t, x)

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _call(self, source: tuple[str, str], part: int, *arguments: Tensor) -> Tensor:
        """f (part 0) or g (part 1), from a method that may give both."""
        role, name = source
        result = getattr(self.sde, name)(*arguments, *(c[: len(arguments[1])] for c in self._rows))
        if not role.startswith("drift_and"):
            return result
        if not (isinstance(result, (tuple, list)) and len(result) == 2):
            raise TypeError(f"sde.{name} must give a pair, got {type(result).__name__}")
        return result[part]

    def _drift(self, t: Tensor, x: Tensor) -> Tensor:
        if not self._drift_source[0].endswith("prod"):
            return self._call(self._drift_source, 0, t, x)
        return self._call(self._drift_source, 0, t, x, x.new_zeros(len(x), self._width(t, x)))

    def _noise(self, t: Tensor, x: Tensor) -> Tensor:
        """g, as [N, d] for diagonal noise and else as [N, d, m]."""
        (role, name), diagonal = self._noise_source, self.sde.noise_type == "diagonal"
        if not role.endswith("prod"):
            g = self._call(self._noise_source, 1, t, x)
        elif diagonal:
            g = self._product(t, x, x.new_ones(x.shape[1]))
        else:
            g = self._columns(t, x, self._width(t, x))
        if g.shape[:2] != x.shape or g.ndim != (2 if diagonal else 3):
            raise ValueError(
                f"sde.{name} must give {'[N, d]' if diagonal else '[N, d, m]'} for "
                f"{self.sde.noise_type} noise and x {list(x.shape)}, got {list(g.shape)}"
            )
        return g

    def _product(self, t: Tensor, x: Tensor, v: Tensor) -> Tensor:
        """g v as [N, d], for one increment v [m]."""
        product = self._call(self._noise_source, 1, t, x.clone(), v.repeat(len(x), 1))
        if product.shape != x.shape:
            raise ValueError(
                f"sde.{self._noise_source[1]} must give a product [N, d] = {list(x.shape)}, "
                f"got {list(product.shape)}"
            )
        return product

    def _columns(self, t: Tensor, x: Tensor, m: int) -> Tensor:
        return torch.stack([self._product(t, x, unit) for unit in torch.diag(x.new_ones(m))], 2)

    def _width(self, t: Tensor, x: Tensor) -> int:
        """m, the number of Brownian motions."""
        d = x.shape[1]
        if self.sde.noise_type in ("diagonal", "scalar"):
            return d if self.sde.noise_type == "diagonal" else 1
        if not self._noise_source[0].endswith("prod"):
            return self._noise(t, x).shape[2]
        if d not in self._motions:
            self._motions[d] = self._find_width(t, x.detach())
        return self._motions[d]

    def _find_width(self, t: Tensor, x: Tensor) -> int:
        """torchsde reads m from the Brownian motion. Without one, see what the product takes."""
        most, accepted, failure = x.shape[1] + MAX_TRIED_WIDTH, [], None
        x = x[:: 1 + len(x) // MAX_TRIED_WIDTH]
        for m in range(1, most + 1):
            try:
                self._product(t, x, x.new_ones(m))
                accepted.append(m)
            except (RuntimeError, ValueError, IndexError, AssertionError) as error:
                failure = failure or error
        if accepted and accepted[-1] < most:
            return accepted[-1]  # a single column may also pass, by broadcasting
        if accepted:  # it picks the columns that it wants, unless it sums all that it is given
            used = self._columns(t, x, most).flatten(0, 1).any(0).nonzero()
            needed = max([2, *(used.flatten() + 1).tolist()])
            if needed < most:
                return next(m for m in accepted if m >= needed)
        raise ValueError(
            f"sde.{self._noise_source[1]} does not show how many Brownian motions it takes: it "
            f"accepts {'any number' if accepted else f'none up to {most}'}. Give sde a method g"
        ) from failure


class NoiseCovariance(_Coefficient):
    """D = ½ g gᵀ."""

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        g = self._noise(t, x)
        return g * g / 2 if g.ndim == 2 else g @ g.mT / 2


class ItoDrift(_Coefficient):
    """f, plus ½ Σ_jk g_jk ∂_j g_ik if the SDE is Stratonovich's."""

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        if self.sde.sde_type == "ito" or self.sde.noise_type == "additive":
            return self._drift(t, x)
        if inside_transform():
            return self._drift(t, x.clone()) + self._batched_correction(t, x) / 2
        keep, given = torch.is_grad_enabled(), x
        with torch.enable_grad():
            x = tracked(x)
            g = self._noise(t, x)
            if not g.requires_grad:
                require_uniform(self._noise, f"sde.{self._noise_source[1]}", t, x, g)
            if g.ndim == 2:
                correction = g * own_derivatives(g, x, keep).T
            else:
                # A second backward pass, through the first one's weights, gives J · column.
                correction, weights = torch.zeros_like(x), tracked(torch.zeros_like(x))
                for column in g.unbind(2):
                    transposed = pull(column, x, weights, True)
                    correction = correction + pull(transposed, weights, column, keep)
        return self._drift(t, given.clone()) + correction / 2

    def _batched_correction(self, t: Tensor, x: Tensor) -> Tensor:
        """The same sum under `vmap` over many times, where only `torch.func` can differentiate."""
        g, transposed, *_ = torch.func.vjp(partial(self._noise, t), x)
        if g.ndim == 2:
            units = torch.diag(x.new_ones(x.shape[1]))
            slopes = [transposed(unit.expand_as(g))[0][:, k] for k, unit in enumerate(units)]
            return g * torch.stack(slopes, 1)
        forward = torch.func.vjp(transposed, torch.zeros_like(g))[1]
        terms = [forward((column,))[0][..., k] for k, column in enumerate(g.unbind(2))]
        return torch.stack(terms).sum(0)
