"""The Dask backend, which runs the passes of ``_blocks`` on the partitions of a frame.

A fit is a few passes. In each, a plain function of a block of whole units runs on every partition, and the records
that it returns are added up. Tasks keep no state, so a lost worker costs only time.
"""

from skdid._blocks.dask import later_rows
from skdid._blocks.dask.fit import fit_partitions
from skdid.base._model import BACKENDS, Backend

BACKENDS.append(Backend(fit_partitions, later_rows.transform, later_rows.predict, later_rows.score))
