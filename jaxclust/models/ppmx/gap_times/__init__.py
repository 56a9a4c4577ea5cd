"""Skew-normal log gaps between recurrent events, with a censored last gap."""
