"""The HDF5 format and checkpoints. The only writer of result files."""
