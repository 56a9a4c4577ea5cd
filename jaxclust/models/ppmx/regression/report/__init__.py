"""The plots of PPMx fits, which their report shows too."""
