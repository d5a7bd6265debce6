"""Files that hold the transitions P and the rewards R as arrays: ``.npz`` and MATLAB's."""

from rsmdp.io.arrays._matlab import read_matlab
from rsmdp.io.arrays._model import ModelArrays, arrays_of_matlab, arrays_of_npz, model_of_arrays
