"""The loop over steps, with its states, columns and changes of mesh."""
