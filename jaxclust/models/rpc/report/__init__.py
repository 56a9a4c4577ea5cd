"""The plots of RPC fits, which their report shows too."""
