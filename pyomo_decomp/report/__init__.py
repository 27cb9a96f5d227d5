"""Text, JSON, plots and pages. Matplotlib and rich load only when they are used."""
