from ._checks import RiskWarning as RiskWarning
from ._dvine import DVine as DVine
