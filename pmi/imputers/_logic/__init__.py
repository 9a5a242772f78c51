"""What must hold among a table's columns: relations, skipped questions and censoring."""
