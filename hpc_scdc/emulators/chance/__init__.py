"""What chance decides of a run, such as whether a basin collapses: a few coordinates, drawn by diffusion."""
