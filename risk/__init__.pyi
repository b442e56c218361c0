from ._ratio.predictive import LossRatioPredictive as LossRatioPredictive
