"""The sampler as published: perturb a particle, and accept it with probability rho. It has no weights.

A stage is its first N accepted proposals, in order. Steps are taken in the prior's quantiles.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax
from scipy.stats import truncnorm

from hpc_scdc.arrays import Arrays, concatenate, in_pieces, nest, unnest
from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.constrained import scored_within
from hpc_scdc.inference.mixture import Mixture
from hpc_scdc.inference.sampler import NOTHING_FINITE, Sampler, Similarity
from hpc_scdc.inference.stages import SamplerState, Stage
from hpc_scdc.progress import track
from hpc_scdc.randomness import Purpose, generator

_BATCHES_A_ROUND = 8  # On each rank, between chances to save.


@dataclass(frozen=True)
class Perturbation:
    """Step 2: a parent chosen by its similarity, plus N(0, sd^2 I), kept inside the prior."""

    parents: np.ndarray
    log_similarity: np.ndarray
    sd: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # Step 3 sends a proposal outside the cube back to step 2. Drawn directly, that is a parent
        # weighted by its chance of staying inside, and then a truncated normal.
        low, high = -self.parents / self.sd, (1 - self.parents) / self.sd
        chances = softmax(self.log_similarity + np.log(ndtr(high) - ndtr(low)).sum(axis=1))
        chosen = rng.choice(len(self.parents), count, p=chances)
        steps = truncnorm.ppf(rng.random(low[chosen].shape), low[chosen], high[chosen])
        return np.clip(self.parents[chosen] + self.sd * steps, 0, 1)


def accepts(log_similarity: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Equation 6."""
    return uniform < np.exp(log_similarity)


class PublishedSampler(Sampler[Similarity]):
    least_proposals = 1

    def begin(self, state: SamplerState, number: int, particles: np.ndarray | None) -> None:
        kept = {
            "particles": np.empty((0, len(self.prior.space))),
            "log_similarity": np.empty(0),
            "indices": np.arange(0),
        }
        state.current = nest("kept", kept) | {"batches": np.array(0), "non_finite": np.arange(0)}
        if particles is None:
            return
        batches = in_pieces(particles, self.settings.batch_size)

        def rescore(batch: int) -> Arrays:
            return {
                "scores": self.similarity.score(batches[batch], generator(self.seed, Purpose.SCORING, number, batch))
            }

        if (scores := self.world.joined(len(batches), rescore).get("scores")) is not None:
            if not (finite := np.isfinite(scores)).any():
                raise ScdcError("the retrained network gives no finite similarity. Lower siamese.learning_rate.")
            parents = self.prior.to_quantiles(particles[finite])
            state.current |= nest(
                "proposal", vars(Perturbation(parents, scores[finite], np.array(self.settings.perturbation)))
            )

    def collect(self, state: SamplerState, number: int, pause: Callable[[], None]) -> Stage | None:
        world, size, current = self.world, self.settings.batch_size, state.current
        proposal, budget = world.broadcast(unnest("proposal", current)), world.decide(lambda: self.budget(state))

        def score(batch: int) -> Arrays:
            rng = generator(self.seed, Purpose.PROPOSALS, number, batch)
            drawn = (
                Perturbation(**proposal).draw(size, rng)
                if proposal
                else self.prior.constrained(ndtr(Mixture.prior(len(self.prior.space)).draw(size, rng)), rng)
            )
            within = slice(budget - batch * size)
            theta, uniform = self.prior.from_quantiles(drawn[within]), rng.random(size)[within]
            log_similarity, indices = (
                scored_within(self.prior, self.similarity.score, theta, rng).astype(np.float64),
                batch * size + np.arange(len(theta)),
            )
            kept = {"particles": theta, "log_similarity": log_similarity, "indices": indices}
            accepted = accepts(log_similarity, uniform)
            return {f"kept/{name}": each[accepted] for name, each in kept.items()} | {
                "non_finite": indices[np.isnan(log_similarity)]
            }

        with track(f"stage {number}", self.settings.particles) as show:
            while count := world.decide(lambda: self._next_round(current, budget)):
                start = world.decide(lambda: int(current["batches"]))
                with self.stopwatch.timing("proposal rounds"):
                    batches = world.share(count, score, start)
                if world.leads:
                    current.update(concatenate([{name: current[name] for name in batches[0]}, *batches]))
                    current["batches"] = np.array(start + count)
                    show(min(len(current["kept/indices"]), self.settings.particles))
                pause()
        return self._finish(current, budget) if world.leads else None

    def _next_round(self, current: Arrays, budget: int) -> int:
        """How many batches to score next: about what is missing, so that little is thrown away."""
        settings, ranks, done = self.settings, self.world.size, int(current["batches"])
        accepted = len(current["kept/indices"])
        if (current["non_finite"] < settings.particles).sum() == settings.particles:
            raise ScdcError(NOTHING_FINITE)
        wanted = (settings.particles - accepted) * (done / max(accepted, 1) if done else 1 / settings.batch_size)
        turns = min(math.ceil(max(wanted, 0) / ranks), _BATCHES_A_ROUND)
        return max(0, min(turns * ranks, math.ceil(budget / settings.batch_size) - done))

    def _finish(self, current: Arrays, budget: int) -> Stage:
        kept = {name: each[: self.settings.particles] for name, each in unnest("kept", current).items()}
        count = len(kept["indices"])
        whole = count == self.settings.particles
        proposals = int(kept["indices"][-1]) + 1 if whole else budget
        lost = int((current["non_finite"] < proposals).sum())
        return Stage(
            kept["particles"],
            np.zeros(count),
            kept["log_similarity"],
            kept["indices"],
            proposals,
            lost,
            count,
            count / proposals,
            whole,
        )
