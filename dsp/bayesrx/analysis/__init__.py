"""What can be known of a model before any data, and what a whole record says afterwards."""

from bayesrx.analysis._bound import bound
from bayesrx.analysis._fit import fit
from bayesrx.analysis._forecast import forecast
from bayesrx.analysis._loop import PhaseError, phase_error
from bayesrx.analysis._smooth import smooth

__all__ = ["PhaseError", "bound", "fit", "forecast", "phase_error", "smooth"]
