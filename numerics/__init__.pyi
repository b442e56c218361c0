from ._checks import RiskWarning as RiskWarning
