from ._bin_gibbs import BinGibbs as BinGibbs
from ._copula_metropolis import CopulaMetropolis as CopulaMetropolis
from ._latent_metropolis import LatentMetropolis as LatentMetropolis
from ._ratio_step import LossRatioStep as LossRatioStep
from ._reversible_jump import ReversibleJump as ReversibleJump
from ._vine_hmc import VineHMC as VineHMC
