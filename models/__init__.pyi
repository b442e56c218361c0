from ._inclusion import Inclusion as Inclusion
from ._vine import vine_model as vine_model
from ._vine_copula import DVineCopula as DVineCopula
from ._present_value import present_value_model as present_value_model
