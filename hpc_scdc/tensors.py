"""Torch's side of things that the rest of the package holds as numpy: seeds, weights, precision, components."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from hpc_scdc.storage.arrays import Arrays

# Narrower networks spend their time on memory traffic, which the casts only add to.
_WIDE_CHANNELS = 128
# Below this share of the first component's variance, a component is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-11


def torch_generator(rng: np.random.Generator, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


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


def principal_scores(pieces: Iterable[Tensor], count: int) -> Tensor:
    """(run, component) in float64, from a matrix (run, cell) that comes in pieces of columns."""
    gram = reduce(Tensor.add_, (each @ each.T for each in map(Tensor.double, pieces)))
    variances, axes = (each.flip(-1)[..., :count] for each in torch.linalg.eigh(gram))
    keep = variances > _NEGLIGIBLE_VARIANCE * variances[0].clamp(min=1e-20)
    return oriented(axes[:, keep]) * variances[keep].sqrt()


def oriented(axes: Tensor) -> Tensor:
    """Each column with its largest entry positive, as libraries differ in the sign that they give it."""
    return axes * axes.gather(0, axes.abs().argmax(dim=0, keepdim=True)).sign()
