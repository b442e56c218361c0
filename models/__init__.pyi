from ._conjugate_priors import NormalGamma as NormalGamma
from ._conjugate_priors import jeffreys_prior as jeffreys_prior
from ._inclusion import Inclusion as Inclusion
from ._present_value import present_value_model as present_value_model
from ._ratio_model import loss_ratio_model as loss_ratio_model
from ._vine import vine_model as vine_model
from ._vine_copula import DVineCopula as DVineCopula
