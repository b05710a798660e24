"""One update rule a file. None of them mentions MPI or HDF5."""
