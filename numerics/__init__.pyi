from ._vine.dvine import DVine as DVine
from ._warnings import RiskWarning as RiskWarning
