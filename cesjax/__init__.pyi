"""The public names. Type checkers read this file, and so does the lazy loader in __init__.py."""

from . import (
    emulators as emulators,
    kalman as kalman,
    likelihoods as likelihoods,
    models as models,
    plots as plots,
    samplers as samplers,
)
from ._base.errors import SimulatorError as SimulatorError
from ._base.sharding import on_devices as on_devices
from .adaptive.method import CES as CES
from .adaptive.population import PopulationResult as PopulationResult
from .adaptive.result import Result as Result
from .adaptive.reweighting import reweight as reweight
from .adaptive.verdict import CheckWarning as CheckWarning
from .drivers.campaign import Campaign as Campaign
from .drivers.functions import external as external
from .drivers.loading import load as load
from .drivers.pest import read_pest as read_pest, write_ensembles as write_ensembles
from .drivers.programs import executable as executable
from .drivers.run import from_runs as from_runs, run as run
from .drivers.servers import umbridge as umbridge
from .emulators import (
    GaussianProcess as GaussianProcess,
    InformedSubspace as InformedSubspace,
    NeuralEnsemble as NeuralEnsemble,
    NeuralNetwork as NeuralNetwork,
    RandomFeatures as RandomFeatures,
)
from .io.priors import read_prior as read_prior
from .kalman import (
    EKI as EKI,
    EKS as EKS,
    ETKI as ETKI,
    GNKI as GNKI,
    UKI as UKI,
    Inflated as Inflated,
    LocalisedEKI as LocalisedEKI,
    Nesterov as Nesterov,
)
from .likelihoods.covariances import (
    BlockDiagonal as BlockDiagonal,
    LowRank as LowRank,
    estimate_noise as estimate_noise,
)
from .likelihoods.population import Population as Population
from .likelihoods.problem import Problem as Problem
from .likelihoods.simulators import stateful as stateful
from .priors.constrained import constrained_gaussian as constrained_gaussian
from .priors.distributions import (
    Distribution as Distribution,
    Gamma as Gamma,
    HalfCauchy as HalfCauchy,
    LogNormal as LogNormal,
    MultivariateNormal as MultivariateNormal,
    Normal as Normal,
    TruncatedNormal as TruncatedNormal,
    Uniform as Uniform,
)
from .priors.fields import GaussianField as GaussianField
from .samplers import HMC as HMC, NUTS as NUTS, PCN as PCN, SMC as SMC, RandomWalk as RandomWalk
from .stages.calibration import calibrate as calibrate
from .stages.emulation import emulate as emulate
from .stages.runs import Runs as Runs
from .stages.sampling import log_density as log_density, sample as sample
from .stages.sensitivity import sobol_indices as sobol_indices
from .stages.validation import validate as validate

__version__: str

def result_from_data(data: dict) -> Result | PopulationResult: ...
