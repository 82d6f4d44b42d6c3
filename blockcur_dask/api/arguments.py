from blockcur_dask.readers.blocking import Options as Options
from blockcur_dask.readers.blocking import Source as Source
from blockcur_dask.validation import checked_keywords as checked_keywords
from blockcur_dask.validation import with_arguments_of as with_arguments_of
