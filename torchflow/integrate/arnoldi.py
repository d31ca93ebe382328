"""Arnoldi's process, from which every Krylov method here is built, and GMRES."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchflow.clock import check_time

_MAX_ITERATIONS = 64  # of GMRES

Product = Callable[[Tensor, Tensor], object]  # writes A x into its second argument


class Arnoldi:
    """A V_m = V_{m+1} H for a `start` of any shape, with no value read back from the device.

    A vector is made orthogonal once, and only to the `recent` ones before it. V may then be far
    from orthogonal, but the relation holds all the same, and so does the residual that it gives.
    With `twice`, V stays orthogonal even if A all but leaves a vector as it is.
    """

    def __init__(
        self,
        product: Product,
        start: Tensor,
        most: int,
        recent: int | None = None,
        twice: bool = False,
    ) -> None:
        self._product, self.size, self.most = product, 0, min(most, start.numel())
        self._recent, self._twice, self.norm = recent or most, twice, start.norm()
        self._basis = start.new_empty(self.most + 1, *start.shape)
        self._basis[0] = start / self.norm
        self._columns = start.new_zeros(self.most, self.most + 1)

    def _windows(self, span: range) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each new vector: those that it is made orthogonal to, as rows and as columns, and its
        entries of H. Slicing costs as much as a small product, so most are sliced at once."""
        flat, width, stride = self._basis.flatten(1), self._recent, self.most + 2
        for j in range(span.start, min(span.stop, width)):
            yield flat[: j + 1], flat[: j + 1].T, self._columns[j, : j + 1]
        if (count := span.stop - (j := max(span.start, width))) > 0:
            across = flat[j + 1 - width : span.stop].unfold(0, width, 1)
            entries = self._columns.view(-1)[j * stride + 1 - width :].unfold(0, width, stride)
            yield from zip(across.mT, across, entries[:count])

    @torch.inference_mode()
    def grow(self, size: int) -> None:
        """To so many vectors, or to `most`."""
        span, flat = range(self.size, min(size, self.most)), self._basis.flatten(1)
        shaped, vectors = (v[span.start : span.stop + 1].unbind() for v in (self._basis, flat))
        lengths = self._columns.diagonal(1)[span.start : span.stop].unbind()
        tiny = flat.new_tensor(torch.finfo(flat.dtype).tiny)
        for i, (known, across, column) in enumerate(self._windows(span)):
            check_time()
            fresh = vectors[i + 1]
            self._product(shaped[i], shaped[i + 1])
            fresh.addmv_(across, torch.mv(known, fresh, out=column), alpha=-1)
            if self._twice:
                fresh.addmv_(across, rest := torch.mv(known, fresh), alpha=-1)
                column.add_(rest)
            fresh.div_(torch.linalg.vector_norm(fresh, out=lengths[i]).maximum(tiny))
        self.size = max(self.size, span.stop)

    @property
    def hessenberg(self) -> Tensor:
        """H [m + 1, m]."""
        return self._columns[: self.size, : self.size + 1].T

    def vectors(self, count: int) -> Tensor:
        """The first of V, as flat rows."""
        return self._basis[:count].flatten(1)

    def combined(self, weights: Tensor) -> Tensor:
        """‖start‖ · V y, shaped as the start, for each y of `weights` [..., m]."""
        flat = weights.to(self.norm.dtype) * self.norm @ self.vectors(weights.shape[-1])
        return flat.view(*weights.shape[:-1], *self._basis.shape[1:])


def gmres(product: Product, b: Tensor, tol: float) -> Tensor:
    """x with ‖b − A x‖ ≤ tol ‖x‖, for an A that preconditioning has brought near the identity."""
    space, wanted = Arnoldi(product, b, _MAX_ITERATIONS), 3
    while space.size < space.most:
        space.grow(wanted)
        size, (turn, factor) = space.size, torch.linalg.qr(space.hessenberg, mode="complete")
        y = torch.linalg.solve_triangular(factor[:size], turn[:1, :size].T, upper=True)[:, 0]
        if (error := float(turn[0, -1].abs() / y.norm())) <= tol:
            return space.combined(y)
        if not math.isfinite(error):
            break
        wanted = max(size + 1, int(size * min(math.log(tol) / math.log(min(error, 0.5)), 2)))
    raise FloatingPointError
