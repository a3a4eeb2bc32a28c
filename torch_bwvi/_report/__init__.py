"""What users get back: results, chains, draws, tables and the export to ArviZ."""
