"""Threads, RMA mailboxes and topologies. The only importer of mpi4py."""
