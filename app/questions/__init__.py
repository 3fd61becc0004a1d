"""Questions about a scenario: its errors, its long run, its thresholds and its optima."""
