"""The plots of GapTimes fits, which their report shows too."""
