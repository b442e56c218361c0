from ._chain_plots import plot_autocorrelation as plot_autocorrelation
from ._chain_plots import plot_density as plot_density
from ._chain_plots import plot_trace as plot_trace
from ._convergence import convergence_warnings as convergence_warnings
from ._geweke import geweke as geweke
from ._geweke import nif as nif
from ._summary import summary as summary
