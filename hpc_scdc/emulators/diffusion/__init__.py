"""The conditional diffusion model: its process, U-Net, losses and training."""
