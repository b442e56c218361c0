from ._credibility.model import credibility_model as credibility_model
from ._hazards.model import present_value_model as present_value_model
from ._ratio.conjugate_priors import NormalGamma as NormalGamma
from ._ratio.conjugate_priors import jeffreys_prior as jeffreys_prior
from ._ratio.model import loss_ratio_model as loss_ratio_model
from ._vine.copula import DVineCopula as DVineCopula
from ._vine.inclusion import Inclusion as Inclusion
from ._vine.model import vine_model as vine_model
