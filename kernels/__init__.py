"""CUDA C sources. They ship inside the package as gpukmc/kernels."""
