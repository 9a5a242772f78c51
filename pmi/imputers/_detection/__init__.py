"""Find the relations that hold among a table's columns in all of their observed rows."""
