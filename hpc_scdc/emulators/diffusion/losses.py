"""Each sample's loss (batch,), from the predicted and true Y* (batch, 2, y, x). NaN marks unknown cells."""

from torch import Tensor

# Errors below this share of the typical one are squared, so that the gradient vanishes at the optimum.
_SOFTENING = 0.1
_BIT_WEIGHT = 0.5  # Gives the squared hinge the absolute error's slope at one typical error.


def published_loss(predicted: Tensor, clean: Tensor) -> Tensor:
    """L_D* of section 3.3, a cell. Every noise level counts alike."""
    errors = (predicted - clean.nan_to_num()) * clean.isfinite()
    return errors.square().mean(dim=(1, 2, 3))


def robust_loss(predicted: Tensor, clean: Tensor, unit: Tensor) -> Tensor:
    """Absolute error of the value where there is ice, and squared error of a bit that falls short of its sign.

    The bit alone decides where ice ends, so the value need not blur towards zero there.
    """
    value, bit = clean.nan_to_num().unbind(1)
    errors = (predicted[:, 0] - value) / unit[0]
    value_loss = ((errors.square() + _SOFTENING**2).sqrt() - _SOFTENING) * (bit > 0)
    bit_loss = ((bit.abs() - bit * predicted[:, 1]).relu() / unit[1]).square()
    return (value_loss + _BIT_WEIGHT * bit_loss).mean(dim=(1, 2))
