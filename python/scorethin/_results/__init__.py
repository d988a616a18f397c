"""What a fit returns: its tables, printing, plots, report and stored format."""
