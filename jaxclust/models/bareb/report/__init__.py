"""The plots of BAREB fits, which their report shows too."""
