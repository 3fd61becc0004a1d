"""The rules of the CF conventions, by which a NetCDF variable is placed and read."""
