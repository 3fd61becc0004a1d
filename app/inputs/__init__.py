"""From a scenario file to frozen values. No MPI."""
