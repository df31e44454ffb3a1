"""Long work as independent tasks on Dask."""
