"""netCDF files: safe use of the library, labels, checksums and reading."""
