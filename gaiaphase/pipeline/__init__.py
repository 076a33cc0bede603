"""Work over many fields: planning, Dask, the run folder and the merge."""
