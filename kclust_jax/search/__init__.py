"""From fractional openings to exactly k good centers."""
