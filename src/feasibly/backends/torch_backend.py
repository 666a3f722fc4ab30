"""PyTorch, through array-api-compat."""

import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import array_api_compat.torch as compat
import numpy as np
import torch

from feasibly.backends.arrays import Array, DType, Shape
from feasibly.backends.base import Backend

# torch.maximum and torch.minimum refuse Python numbers, which the standard allows.
_NAMESPACE = SimpleNamespace(
    **{name: getattr(compat, name) for name in dir(compat) if name not in ("maximum", "minimum")},
    maximum=lambda a, b: torch.clamp(a, min=b),
    minimum=lambda a, b: torch.clamp(a, max=b),
)


class TorchBackend(Backend):
    differentiates = True

    def __init__(self, device: Any) -> None:
        super().__init__("torch", _NAMESPACE, device)

    def owns(self, array: Array) -> bool:
        return isinstance(array, torch.Tensor)

    def asarray(self, array: Any, dtype: DType = None) -> Array:
        return super().asarray(array.detach() if self.owns(array) else array, dtype)

    def to_numpy(self, array: torch.Tensor) -> np.ndarray:
        return array.numpy(force=True)

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with torch.no_grad(), super().context():
            yield

    def adjoint_of(self, function: Callable[[Array], Array], shape: Shape, dtype: DType) -> Callable[[Array], Array]:
        # A linear function has the same graph at every point, so one call records it for good.
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(shape, dtype=dtype, device=self.device, requires_grad=True)
            image = function(x)
        return lambda y: torch.autograd.grad(image, x, self.cast(y, image.dtype), retain_graph=True)[0]

    def set_row(self, array: torch.Tensor, index: torch.Tensor, value: torch.Tensor) -> Array:
        return array.index_copy_(0, index.reshape(1), value[None])

    def scatter_add(self, size: int, indices: torch.Tensor, values: torch.Tensor) -> Array:
        total: torch.Tensor = self.zeros((size,), values.dtype)
        return total.index_add_(0, indices.long(), values)

    def add_at(self, array: torch.Tensor, index: tuple[Any, ...], values: torch.Tensor) -> Array:
        return array.index_put_(index, values, accumulate=True)


def torch_backends() -> list[Backend]:
    """On the CPU, and on the accelerator if there is one."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return [TorchBackend(torch.device(device)) for device in ("cpu", accelerator) if device is not None]
