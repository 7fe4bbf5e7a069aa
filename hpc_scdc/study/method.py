"""The sections that set the method. Their defaults are the `default` preset."""

import re
from typing import Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from hpc_scdc.study.section import Section

# What these keys are unless a study states them. They are no part of the settings that earlier results were made with.
FITTED_CELLS, PROCESS_RUNS, KERNEL_RUNS, VIEW_CELLS = 70_000, 512, 640, 5000
CELLS_IN_TIME = 400_000  # Their patterns take up to 0.7 GB.
# Enough to give a mean field to a few per cent of its spread; the prior's is only for comparison.
BATCH, LARGE_BATCH, AGREEING_STAGES = 32, 256, 3
MOST_EMULATED = {"posterior": 1000, "prior": 256}
# These keys of `[training]` change how long a new fit takes, and not what it gives.
UNSEEN_IN_RESULT = {"anew", "cache_mb", "checkpoint_seconds", "micro_batch"}


class HoldoutSettings(Section):
    block: int = Field(1, ge=1, description="Ids 0 to `block` - 1, and so on, stay on one side of a split.")
    validation: float = Field(0.1, ge=0, lt=1, description="Share of the runs that tunes the emulator.")
    test: float = Field(0.1, ge=0, lt=1, description="Share kept for `evaluate` and `validate` alone.")

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if self.validation + self.test > 0.8:
            raise ValueError("validation and test leave under a fifth of the runs to train on; lower them")
        return self


class EmulatorSettings(Section):
    components: int = Field(
        128, ge=0, description="Principal components in a map's low-rank model; 0 turns that model off."
    )
    cells: int | None = Field(
        None,
        ge=0,
        description=f"A map with more cells is fitted, scored and calibrated at every few, and drawn at all. By "
        f"default {FITTED_CELLS:,}; 0 for no limit. It needs the low-rank model.",
    )
    times: int | None = Field(
        None,
        ge=2,
        description="The most steps of a map in time that get patterns of their own; those between are interpolated. "
        f"By default as many as hold {CELLS_IN_TIME:,} cells.",
    )
    process_runs: int | None = Field(
        None,
        ge=20,
        description=f"The most runs behind the Gaussian processes, whose cost is their cube. By default "
        f"{PROCESS_RUNS} for a map, 1,000 for chance and 2,000 for a series or outcome.",
    )
    members: int = Field(8, ge=2, description="Networks in the low-rank model's committee, one for each fold of runs.")
    member_steps: int = Field(1600, ge=1, description="Updates of each.")
    patches: int = Field(160, ge=0, description="About how many patches the U-Net sees; 0 for single cells.")
    channels: int = Field(32, ge=2, description="The U-Net's width at its finest level.")
    multipliers: tuple[PositiveInt, ...] = Field((1, 2), min_length=1, description="Each level's width factor.")
    blocks: int = Field(1, ge=1, description="Residual blocks a level.")
    attention: tuple[NonNegativeInt, ...] = Field((), description="The levels with attention, from 0.")
    groups: int = Field(4, ge=1, description="Groups of each group normalisation, at most.")
    embedding: int = Field(64, ge=2, description="Width of the parameters' embedding and tokens.")
    basis_functions: int = Field(8, ge=2, description="Radial basis functions behind each token.")
    dropout: float = Field(0.0, ge=0, lt=1, description="Dropout in the residual blocks.")
    sampling_steps: int = Field(1, ge=1, le=1000, description="DDIM steps for a draw.")
    chance_steps: int | None = Field(
        None,
        ge=0,
        le=1000,
        description="DDIM steps for what chance decides, such as a collapse; 0 leaves that to the residuals. By "
        "default 16, if runs that are left out show a gain. It needs the low-rank model.",
    )
    spread: bool = Field(True, description="Add to each draw of a map the residuals of runs that a fit left out.")

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if any(level >= len(self.multipliers) for level in self.attention):
            raise ValueError("`attention` names a level that `multipliers` lacks; levels count from 0")
        if self.spread and not self.components:
            raise ValueError("`spread` needs the low-rank model; set spread = false, or raise `components`")
        return self


class TrainingSettings(Section):
    steps: int = Field(150, ge=1, description="Gradient updates.")
    batch: int = Field(32, ge=1, description="Runs in an update, over all ranks together.")
    learning_rate: float = Field(3e-3, gt=0, description="AdamW's highest learning rate.")
    schedule: Literal["cosine", "constant"] = Field("cosine", description="How the learning rate changes.")
    weight_decay: float = Field(0.1, ge=0, description="AdamW's weight decay.")
    averaging: float = Field(0.98, ge=0, lt=1, description="Decay of the moving average of the weights.")
    loss: Literal["robust", "published"] = Field("robust", description="Absolute or squared; see the method.")
    pure_noise: float = Field(0.75, ge=0, lt=1, description="Share of samples trained at the last noise level.")
    keep: Literal["best", "last"] = Field("best", description="The weights kept: best on validation, or last.")
    precision: Literal["auto", "float32", "bfloat16"] = Field(
        "auto", description="Of training and drawing. `auto` mixes where it pays."
    )
    anew: bool = Field(False, description="Take nothing over from the study's earlier emulators.")
    micro_batch: int = Field(32, ge=1, description="Runs in memory at once on a rank.")
    cache_mb: int = Field(256, ge=0, description="Memory on each rank for runs that it has read.")
    checkpoint_seconds: float = Field(60, ge=0, description="Time between checkpoints.")


class EvaluationSettings(Section):
    draws: int = Field(64, ge=2, description="Draws for each test run (K).")


class SiameseSettings(Section):
    linear_path: bool = Field(
        True, description="Encode a map by regressions fitted to the real runs too, and not by convolutions alone."
    )
    kernel_runs: int | None = Field(
        None,
        ge=20,
        description=f"The most runs that those are fitted to, at the cost of their cube. By default {KERNEL_RUNS}. "
        "All runs make pairs.",
    )
    view_cells: int | None = Field(
        None, ge=1, description=f"The most cells, or blocks, that each of them reads. By default {VIEW_CELLS:,}."
    )
    channels: tuple[PositiveInt, ...] = Field((8, 16, 16), min_length=2, description="Each block's width.")
    kernels: tuple[PositiveInt, ...] = Field((3, 3, 3), description="Each block's kernel size (odd).")
    layers: tuple[PositiveInt, ...] = Field((64, 8), min_length=1, description="The fully connected widths.")
    pooled: tuple[PositiveInt, PositiveInt] = Field((3, 2), description="The grid left by the last pooling.")
    cells: int = Field(600, ge=0, description="About how many cells the convolutions see; 0 for all.")
    points: int = Field(320, ge=8, description="Latin-hypercube points of the first pairs (J).")
    draws: int = Field(3, ge=2, description="Draws at each point (K).")
    retraining_points: int = Field(192, ge=8, description="Particles that each retraining adds.")
    steps: int = Field(
        200, ge=1, description="Updates of the first training, at most. The likelihood's head gets five times as many."
    )
    retraining_steps: int = Field(60, ge=1, description="Updates of each retraining, at most.")
    batch: int = Field(32, ge=2, description="Fields in an update; for the published network, matched pairs.")
    learning_rate: float = Field(3e-3, gt=0, description="AdamW's learning rate.")

    @model_validator(mode="after")
    def _check_kernels(self) -> Self:
        if len(self.kernels) != len(self.channels) or not all(size % 2 for size in self.kernels):
            raise ValueError("give one odd size in `kernels` for each width in `channels`")
        return self

    @property
    def most_runs(self) -> int:
        return self.kernel_runs or KERNEL_RUNS

    @property
    def most_cells(self) -> int:
        return self.view_cells or VIEW_CELLS


class CalibrationSettings(Section):
    name: str = Field("main", description="Names the output folder; calibrations share one emulator.")
    quantities: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="The quantities to calibrate on; by default all that have an observation. The published sampler "
        "takes one map, by default that of `[observation]`.",
    )
    particles: int = Field(1000, ge=10, le=1_000_000, description="Particles in a stage, and posterior draws (N).")
    forecast_draws: int | None = Field(
        None,
        ge=10,
        le=1_000_000,
        description="Draws of each forecast; by default one a particle. More use each particle again, with new errors.",
    )
    discrepancy: bool | None = Field(
        None,
        description="Infer the simulator's own error. By default true for a file, false for a run. "
        "False also skips the self-check.",
    )
    discrepancy_rule: Literal["full", "published"] = Field(
        "full",
        description="`published` weights a map by equation 9; `full` infers its error, and "
        "checks the observations against each other.",
    )
    sampler: Literal["weighted", "published"] = Field(
        "weighted",
        description="`weighted` samples prior times learned likelihood; `published` is the paper's, network and all.",
    )
    adjustment: bool = Field(True, description="No effect: no particle is shifted after sampling.")
    acceptance: float = Field(0.2, gt=0, le=1, description="The rate that the Metropolis steps are tuned to, at least.")
    perturbation: float = Field(0.1, gt=0, description="The published proposal's sd, in prior ranges.")
    batch: int | None = Field(
        None,
        ge=1,
        description=f"Proposals emulated at once (B). Part of the seeded result. By default {BATCH}, or up to "
        f"{LARGE_BATCH} on a GPU and for series.",
    )
    tolerance: float = Field(0.03, ge=0, description="How far converged stages may differ, beyond noise.")
    min_stages: int | None = Field(
        None,
        ge=2,
        description=f"Stages before convergence may be declared. By default {AGREEING_STAGES}, or fewer if "
        "retraining would not improve the likelihood.",
    )
    max_stages: int = Field(8, ge=1, description="Stop, unconverged, after this many stages.")
    max_proposals: int | None = Field(
        None, ge=1, description="Stop, unconverged, within this many emulated proposals. By default 100 a particle."
    )
    checkpoint_seconds: float = Field(30, ge=0, description="Time between checkpoints inside a stage.")

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w .+=,()-]{0,59}", name) or name.endswith((" ", ".")):
            raise ValueError(
                "the name becomes a folder: use up to 60 letters, digits, spaces and _.+=,()-, "
                "starting with a letter or digit"
            )
        return name

    @property
    def batch_size(self) -> int:
        return self.batch or BATCH

    @property
    def agreeing_stages(self) -> int:
        """How many there must be, before the agreement of the last two ends a calibration."""
        return self.min_stages or AGREEING_STAGES

    @property
    def proposal_limit(self) -> int:
        return self.max_proposals or 100 * self.particles


class ValidationSettings(Section):
    full: bool = Field(False, description="Calibrate each target in full, without the short cut.")
    targets: int | None = Field(None, ge=1, description="Use at most this many test runs, drawn at random.")
    proposals: int = Field(10_000, ge=100, description="Emulated fields for each target of the short cut, at most.")
    particles: int = Field(500, ge=10, description="Particles for each target of the short cut.")
    noise: float | None = Field(
        None,
        ge=0,
        description="Sd of the disturbed targets' noise, in the field's units. By default the observation's "
        "error, or 5 % and a margin that is a cell off, if it has none.",
    )
    bias: float | None = Field(
        None, ge=0, description="Peak of their local bias, in the field's units; by default 20 % of a typical value."
    )
    bias_width: float | None = Field(
        None, gt=0, description="Its full width at half height, in km; by default 8.5 % of the longer side."
    )
