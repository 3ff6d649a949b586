"""Reading and writing files, and converting results. No numerics of its own."""

from .convert import to_pandas
from .fit_files import save_fit
from .periods import CODES
from .series_files import read_series
from .store import save_bridges
