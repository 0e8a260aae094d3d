"""What a fit returns: estimates, errors, derived quantities, profiles and checks."""
