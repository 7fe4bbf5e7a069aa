"""g_phi of equation 2: the U-Net, with the low-rank model beside it where there is one."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hpc_scdc.emulators.diffusion.process import STEPS
from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.diffusion.unet import UNet
from hpc_scdc.study.method import EmulatorSettings


@dataclass(frozen=True)
class FirstGuess:
    """What the low-rank model says of a batch. It depends on the parameters alone."""

    guess: Tensor
    """(batch, 2, *tiled): the value, and a distance to the margin that is positive under ice."""
    anomaly: Tensor
    """The guess less the ensemble's mean, in standard deviations."""
    unit: Tensor
    """(2, 1, 1): how far the guess typically errs. Noise and loss are measured in this."""


def to_state(clean: Tensor, first_guess: FirstGuess | None) -> Tensor:
    """Y* in the coordinates that diffuse: as it is, or as its departure from the guess."""
    if first_guess is None:
        return clean.clamp(-1, 1)
    bounded = torch.stack(
        [clean[:, 0] - first_guess.guess[:, 0], clean[:, 1].clamp(-1, 1) - first_guess.guess[:, 1].clamp(-1, 1)], 1
    )
    return bounded / first_guess.unit


class Denoiser(nn.Module):
    def __init__(self, tiling: Tiling, parameters: int, settings: EmulatorSettings) -> None:
        super().__init__()
        # With a guess, the network also sees it, and gives each channel a local gain on both of its parts.
        inputs, outputs = (5, 5) if settings.components else (2, 2)
        self.unet = UNet(tiling, parameters, inputs, outputs, settings).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(
        self,
        state: Tensor | None,
        theta: Tensor,
        t: Tensor,
        first_guess: FirstGuess | None,
        generators: Sequence[torch.Generator] = (),
    ) -> Tensor:
        """The clean field Y* (batch, 2, *tiled), predicted from the noisy `state` at step `t`.

        With a first guess the state at T is not looked at, and may be None.
        """
        if first_guess is None:
            assert state is not None
            return self.unet(state.unbind(1), theta, t, generators).float()
        doubt = (1 - first_guess.guess[:, 1]).clamp_(0, 2)
        planes = [*first_guess.anomaly.unbind(1), doubt]
        if state is not None:
            # Near T the state is all noise, which the network would only have to learn to ignore.
            signal = (1 - t / STEPS).view(-1, 1, 1)
            planes += [plane * signal for plane in state.unbind(1)]
        value, margin, value_gain, margin_gain, edge = self.unet(planes, theta, t, generators).float().unbind(1)
        changes = (value.addcmul(value_gain, planes[0]).addcmul_(edge, doubt), margin.addcmul(margin_gain, planes[1]))
        parts = zip(first_guess.guess.unbind(1), changes, first_guess.unit, strict=True)
        return torch.stack([guess.addcmul(change, unit) for guess, change, unit in parts]).transpose(0, 1)
