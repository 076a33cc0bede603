"""Where tasks run: the cluster, and the one driver. The only place that imports Dask."""
