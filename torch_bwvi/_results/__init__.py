"""What is made of a finished fit: draws, tables, diagnostics and corrected error bars."""
