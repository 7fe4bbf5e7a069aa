"""Torch's side of things that the rest of the package holds as numpy: seeds, weights, precision."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from hpc_scdc.arrays import Arrays

# Narrower networks spend their time on memory traffic, which the casts only add to.
_WIDE_CHANNELS = 128


def torch_generator(rng: np.random.Generator, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


def uploaded(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """On the `device`, without waiting for the work that is queued there."""
    return torch.as_tensor(array, dtype=dtype, device="cpu").to(device, non_blocking=True)


def sources_of(places: Tensor, size: int) -> Tensor:
    """(size,): where each index lies among the `places`, or their number if it does not.

    A gather by these does what a scatter to the `places` would. On a GPU it is the quicker, and it is repeatable.
    """
    sources = places.new_full((size,), len(places))
    sources[places] = torch.arange(len(places), device=places.device)
    return sources


def generator_on(device: torch.device, rng: torch.Generator) -> torch.Generator:
    """`rng` if it is there; or else one that follows from it."""
    if rng.device == device:
        return rng
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, (), generator=rng, device=rng.device)))


@contextmanager
def seeded_initialisation(rng: np.random.Generator) -> Iterator[None]:
    """Layers take their first weights from torch's global generator. Seed it, and leave it as it was."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield


def weights_of(module: nn.Module) -> Arrays:
    return {name: np.array(tensor.cpu().numpy(), order="C") for name, tensor in module.state_dict().items()}


def load_weights(module: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    module.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})


def mixed_precision(precision: str, device: torch.device, channels: int) -> torch.autocast:
    """bfloat16 if asked for, or, with "auto", where the device has units for it."""
    if precision != "auto":
        enabled = precision == "bfloat16"
    elif device.type == "cuda":
        enabled = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        enabled = channels >= _WIDE_CHANNELS and getattr(torch.cpu, "_is_amx_tile_supported", bool)()
    return torch.autocast(device.type if enabled else "cpu", torch.bfloat16, enabled)


class AveragePool(nn.AdaptiveAvgPool2d):
    """On a GPU, torch's own adds up its gradient in no fixed order. There this is two matrix products."""

    def forward(self, images: Tensor) -> Tensor:
        if images.device == torch.device("cpu"):
            return super().forward(images)
        assert isinstance(self.output_size, tuple)
        rows, columns = (
            nn.functional.adaptive_avg_pool1d(torch.eye(size), wanted or size).to(images)
            for size, wanted in zip(images.shape[-2:], self.output_size, strict=True)
        )
        return rows.T @ images @ columns
