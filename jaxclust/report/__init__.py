"""Plots and the HTML report. Nothing else imports Matplotlib or Jinja2."""
