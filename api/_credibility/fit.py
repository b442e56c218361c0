"""Fit a panel of loss ratios."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Literal

from lossbayes._credibility.posterior import Posterior
from lossbayes._credibility.result import CredibilityFit
from lossbayes._ratio.jobs import Labels, SeriesData
from lossbayes.data._credibility_table import NextVolume, read_panel
from lossbayes.numerics._checks import whole_seed
from lossbayes.numerics._types import Seed

if TYPE_CHECKING:
    from lossbayes.models._priors import Prior


def fit_credibility(
    data: SeriesData,
    *,
    column: Labels = None,
    by: Labels = None,
    volume: Hashable = None,
    group: Labels = None,
    period: Labels = None,
    divide: bool | None = None,
    next_volume: NextVolume = None,
    transform: Literal["cube-root", "none"] = "cube-root",
    priors: Mapping[str, Prior] | None = None,
    draws: int = 2000,
    tune: int = 300,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CredibilityFit:
    """Fit many series of loss ratios together, and forecast each of them and their portfolio.

    A ratio's cube root is its series' level, plus a shock that its group shares, plus a deviation
    that lasts in part, plus a Student t error that is smaller where the volume is larger. Levels
    and scales are pooled within groups.

    Parameters
    ----------
    data : pandas.DataFrame or dict
        A long table, with a row for each series and period. Without volumes, it may also be wide
        or a dict of series, as for `fit_loss_ratios`.
    column : str, optional
        The column of ratios, or of losses to be divided by the volume. By default, detected.
    by : str or list of str, optional
        The columns that name a series. By default, detected.
    volume : str or False, optional
        The column of premiums, or of another measure of size. By default, the table's premium or
        exposure if it has one. False uses none.
    group : str or list of str, optional
        The column that says which series are alike, such as the line of business. By default, all
        series form one group.
    period : str or list of str, optional
        The column of years, or of other evenly spaced periods. By default, detected.
    divide : bool, optional
        Whether `column` holds losses, to be divided by the volume. By default this is judged from
        its name, and from whether it grows with the volume.
    next_volume : str, dict or pandas.Series, optional
        Next period's volumes, which weight the portfolio and set each series' variance: by
        series, or as a column in which a series' last entry counts. By default, each series'
        latest volume, which may stand in a row for next period with a blank ratio.
    transform : {"cube-root", "none"}
        The scale of the model. "none" has no skew and allows negative values.
    priors : dict, optional
        By name: a number to hold fixed, an unnamed ``pm.X.dist(...)``, or a function that takes
        the name and returns a PyMC variable. All are on the model's scale. Each group has:

        - ``collective``, ``between``: the centre and the scale of its series' levels;
        - ``within``: the scale of one period's own variation, at the panel's median volume;
        - ``shock``: the standard deviation of the new part of its shared shock.

        All groups share:

        - ``spread``: the standard deviation of the series' log scales;
        - ``power``: variance is proportional to volume to the power of minus this;
        - ``nu``: the errors' degrees of freedom, or ``math.inf`` for normal errors;
        - ``stray``: the chance that a past value is a mistake, fixed at 0.001 unless errors are
          normal;
        - ``level_nu``: the levels' degrees of freedom, fixed at 4 unless errors are normal;
        - ``lasting``: the share of the squared scale that goes to the lasting deviation;
        - ``carry``, ``shock_carry``: how much of a deviation, or a shock, is left a period later;
        - ``shock_correlation``: between the shocks of two groups.
    draws, tune, chains : int
        The draws kept from each chain, the draws before those, and the number of chains.
    cores : int, optional
        Processes to use. By default, all. The draws do not depend on it.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    progressbar : bool
        Show progress on standard error.

    Returns
    -------
    CredibilityFit

    Examples
    --------
    >>> table = example("cas-companies").head(100)
    >>> fit = fit_credibility(table, group="line", random_seed=1, progressbar=False)
    >>> fit.summary(0.99)["var"].index.names
    FrozenList(['group_code', 'line'])
    """
    from lossbayes._sampling import Settings

    settings = Settings(draws, tune, chains, cores, progressbar)
    panel = read_panel(data, column, by, volume, group, period, divide, next_volume)
    random_seed = whole_seed(random_seed)
    fit = CredibilityFit(Posterior.sample(panel, transform, priors, settings, random_seed))
    return fit._made_by("fit_credibility", locals(), panel.notes)
