from ._gibbs.bins import BinGibbs as BinGibbs
from ._gibbs.copula import CopulaMetropolis as CopulaMetropolis
from ._gibbs.latents import LatentMetropolis as LatentMetropolis
from ._ratio.step import LossRatioStep as LossRatioStep
from ._vine.hmc import VineHMC as VineHMC
from ._vine.reversible_jump import ReversibleJump as ReversibleJump
