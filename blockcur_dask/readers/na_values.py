from blockcur_dask.readers.source_array import lazy_values as lazy_values
from blockcur_dask.readers.source_array import with_gaps as with_gaps
