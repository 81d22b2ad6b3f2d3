"""What a fit implies: margins, simulated outcomes and residuals."""
