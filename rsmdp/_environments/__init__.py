"""Look into an environment that someone else wrote: its wrappers, and a private copy to play."""

from rsmdp._environments._copy import EnvCopy, Step, copy_layers, private_copy, quietly
from rsmdp._environments._wrappers import (
    TRANSPARENT,
    Layer,
    definer,
    first_index,
    layers_of,
    leaves_alone,
)
