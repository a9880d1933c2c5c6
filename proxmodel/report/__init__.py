"""What a user sees of a solve: statistics, advice, progress, explanations and plots."""
