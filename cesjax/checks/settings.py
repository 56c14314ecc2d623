"""The limits that a posterior must meet."""

import dataclasses

from cesjax.stages.sampling import MOST_RHAT


@dataclasses.dataclass(frozen=True)
class Settings:
    """The limits of the check. Shifts are of a mean, in posterior sd, or of an sd, in proportion.

    A posterior is taken to match the truth within a shift of 0.15, and to be grossly wrong beyond
    0.5. The limits lie between the two according to how far each measure overstates the shift.
    """

    fresh_draws: int = 8
    """With fewer, an error in a quarter of the posterior is missed one time in ten."""

    measured_shift: float = 0.35
    """It is the worst of many directions plus two standard errors."""

    predicted_shift: float = 0.12
    """It is one standard deviation of the shift, in the worst direction."""

    predicted_shift_aim: float = 0.07
    """While budget is left, `run` goes on until twice the predicted shift would still match."""

    excess_scatter: float = 0.2
    """In noise variances. Unresolved detail of this size widens a posterior by a tenth."""

    typical_shift: float = 1.5
    """In sd of the widened posterior. An error that it allows for gives at most about one."""

    hidden_share: float = 0.15
    """With this much of the mass elsewhere, a 90% interval still holds three quarters."""

    rough_share: float = 0.03
    """Less mass than this, wherever it belongs, changes no moment grossly."""

    mean_gap: float = 0.5
    """Between two sets of particles. Their sampling error alone reaches about half of it."""

    unshared_mass: float = 0.06
    """Of one set of particles, where another has none. Sampling error reaches about half of it."""

    cross_validation: float = 2.0
    """Times the stated error. Beyond it, the predicted shift cannot be mended by scaling."""

    uncovered_share: float = 0.1
    """An emulator extrapolates well over the short way that this leaves."""

    uncovered_fringe: float = 1 / 3
    """The bulk then still lies among the runs, whose errors tell those of its fringe."""

    law_runs: int = 100
    """In and about the posterior. With fewer, a law with two modes can pass its test."""

    law_divergence: float = 0.1
    """Of an output's law from the one that was learnt. Its density is then wrong by a third."""

    law_coverage: float = 0.82
    """Of 90% intervals, on runs like the data. Chance gives less about once in a thousand."""

    law_shift: float = 0.35
    """A learnt law is not widened for its own uncertainty. At twice this, intervals still cover."""

    mean_scatter: float = 2.0
    """Of the runs, in variances of a stated noise. Ignoring it leaves 90% intervals with 75%."""

    most_scatter: float = 4.0
    """The same for the worst of many components, which chance raises."""

    misfit_tail: float = 1e-4
    """So rare that a model which is right is hardly ever blamed."""

    descents_for_fit: int = 2
    """A fit that only one descent has reached is likely to be one of many."""

    descents_for_misfit: int = 3
    """To blame the model takes more, since the data then suggest that a better fit exists."""

    failing_share: float = 0.02
    """Cutting a Gaussian off at this share of its mass changes its sd by 6%."""

    identical_share: float = 0.1
    """Outputs with many digits never coincide by chance; a few may at the edge of a wide prior."""

    rhat: float = 1.02
    """Sixteen chains that have mixed stay below it in hundreds of parameters."""

    rhat_of_stage: float = MOST_RHAT
    """For `validate`, since `sample` does not lengthen its chains. Their sampling error then moves
    a mean by about a tenth of an sd."""

    pareto_k: float = 0.7
    """Beyond it, importance weights are unreliable (Vehtari et al., 2024)."""

    effective_weights: int = 100
    """They give a mean to 0.1 sd."""


SETTINGS = Settings()
